-- KEYS: names. ARGV: how many names to give for each key (-1 for all), then each key's start.
local found = {}
for i = 2, #ARGV do
  local from, to = '[' .. ARGV[i], '(' .. ARGV[i] .. '\255'
  for _, name in ipairs(redis.call('ZRANGEBYLEX', KEYS[1], from, to, 'LIMIT', 0, ARGV[1])) do
    found[#found + 1] = name
  end
end
return found
