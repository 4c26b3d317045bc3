-- ARGV: the range of starts, the name to go on after ('' for none), and the most to give.
-- Returns false if that name is gone. Ranks would shift under a reader, and names do not.
local first = redis.call('ZCOUNT', windows, '-inf', '(' .. ARGV[1])
if ARGV[3] ~= '' then
  first = redis.call('ZRANK', windows, ARGV[3])
  if not first then return false end
  first = first + 1
end
local last = math.min(first + tonumber(ARGV[4]), redis.call('ZCOUNT', windows, '-inf', ARGV[2])) - 1
return last >= first and redis.call('ZRANGE', windows, first, last) or {}
