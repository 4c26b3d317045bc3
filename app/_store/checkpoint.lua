-- KEYS: head, shards, names, unsent, windows.
-- ARGV: expected version, new version, head, number of writes, (name, shard)..., removed name...
local head, shards, names, unsent, windows = unpack(KEYS)
if (redis.call('HGET', head, 'version') or '0') ~= ARGV[1] then return 0 end

-- Redis does not undo a script that fails, so whatever can fail is tried before the first write.
local count = tonumber(redis.call('HGET', head, 'shards') or '0')
if redis.call('HLEN', shards) ~= count or redis.call('ZCARD', names) ~= count then return 0 end
redis.call('HLEN', unsent)
redis.call('ZCARD', windows)

-- Out of memory, Redis refuses this first write; once it has passed, it refuses no other.
redis.call('HSET', head, 'version', ARGV[2], 'state', ARGV[3])
local removals = 5 + 2 * tonumber(ARGV[4])
for i = 5, removals - 1, 2 do
  if redis.call('HSET', shards, ARGV[i], ARGV[i + 1]) == 1 then
    redis.call('ZADD', names, 0, ARGV[i])
    if string.byte(ARGV[i], -1) ~= 0 then
      redis.call('ZADD', windows, string.sub(ARGV[i], -15), ARGV[i])
    end
  end
  redis.call('HSET', unsent, ARGV[i], '+' .. ARGV[2])
end
for i = removals, #ARGV do
  redis.call('HDEL', shards, ARGV[i])
  redis.call('ZREM', names, ARGV[i])
  redis.call('ZREM', windows, ARGV[i])
  redis.call('HSET', unsent, ARGV[i], '-' .. ARGV[2])
end
redis.call('HSET', head, 'shards', redis.call('HLEN', shards))
return 1
