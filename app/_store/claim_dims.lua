-- KEYS: dims. ARGV: the highest revision that the caller has seen, whether it has just rebuilt the
-- hash, then (key, dimension)... Returns the revision and each key's dimension; the first claim
-- wins. Returns nothing if the hash was lost or has gone back.
local REVISION = '\255' -- No key holds this byte.
local seen, revision = tonumber(ARGV[1]), tonumber(redis.call('HGET', KEYS[1], REVISION) or '')
if ARGV[2] == '0' and not (revision and revision >= seen) then return false end

local dims, changes = {}, tonumber(ARGV[2])
for i = 3, #ARGV, 2 do
  changes = changes + redis.call('HSETNX', KEYS[1], ARGV[i], ARGV[i + 1])
  dims[#dims + 1] = redis.call('HGET', KEYS[1], ARGV[i])
end
if changes > 0 then
  revision = math.max(revision or 0, seen) + 1
  redis.call('HSET', KEYS[1], REVISION, revision)
end
return {revision, dims}
