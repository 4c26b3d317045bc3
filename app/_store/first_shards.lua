-- KEYS: names. ARGV: lower bound, upper bound, limit. Returns one shard's name for each key.
local found, from = {}, ARGV[1]
while #found < tonumber(ARGV[3]) do
  local name = redis.call('ZRANGEBYLEX', KEYS[1], from, ARGV[2], 'LIMIT', 0, 1)[1]
  if not name then break end
  found[#found + 1] = name
  from = '(' .. string.sub(name, 1, string.find(name, '\0\0', 1, true) + 1) .. '\255'
end
return found
