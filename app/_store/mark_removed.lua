-- ARGV: (name, token as it was read)...
local version = redis.call('HGET', head, 'version')
if not version then return end
for i = 1, #ARGV, 2 do
  if redis.call('HEXISTS', shards, ARGV[i]) == 1 then
    redis.call('ZADD', due, 'NX', version, ARGV[i])
    redis.call('HDEL', unsent, ARGV[i])
    redis.call('HINCRBY', head, 'resends', 1)
  elseif redis.call('HGET', unsent, ARGV[i]) == ARGV[i + 1] then
    redis.call('HDEL', unsent, ARGV[i])
  else
    list_tombstone_again(ARGV[i], version)
  end
end
