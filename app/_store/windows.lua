-- ARGV: the range of starts, and the most windows to give (-1 for all).
-- Returns each one's start (-1 on a stream without windows), shards, and whether it has a total.
if redis.call('EXISTS', windows) == 0 then
  local count = redis.call('ZCARD', names)
  return count > 0 and {-1, count, redis.call('HEXISTS', totals, '')} or {}
end
local found, from = {}, ARGV[1]
while #found ~= 3 * tonumber(ARGV[3]) do
  local name = redis.call('ZRANGEBYSCORE', windows, from, ARGV[2], 'LIMIT', 0, 1)[1]
  if not name then break end
  local window = window_of(name)
  found[#found + 1] = tonumber(window)
  found[#found + 1] = redis.call('ZCOUNT', windows, window, window)
  found[#found + 1] = redis.call('HEXISTS', totals, window)
  from = '(' .. window
end
return found
