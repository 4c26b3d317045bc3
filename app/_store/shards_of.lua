-- KEYS: names. ARGV: the start of each key's shard names. Returns all those names.
local found = {}
for _, start in ipairs(ARGV) do
  for _, name in ipairs(redis.call('ZRANGEBYLEX', KEYS[1], '[' .. start, '(' .. start .. '\255')) do
    found[#found + 1] = name
  end
end
return found
