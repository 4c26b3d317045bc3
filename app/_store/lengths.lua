-- KEYS: a hash. ARGV: its fields. Returns the length of each value, or 0 if there is none.
local found = {}
for i, field in ipairs(cmsgpack.unpack(ARGV[1])) do
  found[i] = redis.call('HSTRLEN', KEYS[1], field)
end
return found
