-- KEYS: dims. ARGV: (key, dimension)... Returns each key's dimension; the first claim wins.
local dims = {}
for i = 1, #ARGV, 2 do
  redis.call('HSETNX', KEYS[1], ARGV[i], ARGV[i + 1])
  dims[#dims + 1] = redis.call('HGET', KEYS[1], ARGV[i])
end
return dims
