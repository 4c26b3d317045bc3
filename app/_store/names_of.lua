-- ARGV: each key's start, and how many names to give for each key (-1 for all).
local found, count = {}, 0
for _, start in ipairs(cmsgpack.unpack(ARGV[1])) do
  local from, to = '[' .. start, '(' .. start .. '\255'
  local some = redis.call('ZRANGEBYLEX', names, from, to, 'LIMIT', '0', ARGV[2])
  for i = 1, #some do found[count + i] = some[i] end
  count = count + #some
end
return found
