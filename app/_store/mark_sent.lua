-- KEYS: head, shards, unsent. ARGV: (name, token as it was read)...
local head, shards, unsent = KEYS[1], KEYS[2], KEYS[3]
local version = redis.call('HGET', head, 'version')
if not version then return end
for i = 1, #ARGV, 2 do
  if redis.call('HGET', unsent, ARGV[i]) == ARGV[i + 1] then
    redis.call('HDEL', unsent, ARGV[i])
  else
    -- What was just sent may be stale, and compaction keeps the last record, not the newest.
    local sign = redis.call('HEXISTS', shards, ARGV[i]) == 1 and '+' or '-'
    redis.call('HSET', unsent, ARGV[i], sign .. version .. ':' .. redis.call('HINCRBY', head, 'resends', 1))
  end
end
