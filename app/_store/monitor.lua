-- ARGV: expected version, new version, position, whether to wipe, and then in columns: what to set
-- and what to remove in each of the five tables, and the new alerts.
local state, outbox = KEYS[1], KEYS[7]
if (redis.call('HGET', state, 'version') or '0') ~= ARGV[1] then return 0 end

-- Redis does not undo a script that fails, so whatever can fail is tried before the first write.
local columns, wipe = cmsgpack.unpack(ARGV[5]), ARGV[4] == '1'
for i = 2, wipe and 1 or 6 do redis.call(i <= 4 and 'HLEN' or 'ZCARD', KEYS[i]) end
redis.call('LLEN', outbox)

-- Out of memory, Redis refuses this first write; once it has passed, it refuses no other.
redis.call('HSET', state, 'version', ARGV[2], 'position', ARGV[3])
if wipe then redis.call('UNLINK', unpack(KEYS, 2, 6)) end
for i = 2, 6 do
  call_with(i <= 4 and 'HSET' or 'ZADD', KEYS[i], columns[2 * i - 3])
  call_with(i <= 4 and 'HDEL' or 'ZREM', KEYS[i], columns[2 * i - 2])
end
call_with('RPUSH', outbox, columns[11])
return 1
