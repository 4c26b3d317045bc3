-- ARGV: the most shards to list.
-- The round is stored, so that it outlives its worker and goes back in time with the rest.
local held = redis.call('HMGET', head, 'state', 'version', 'pages', 'round', 'round_version')
if not (held[1] and held[2] and held[3]) then return false end
if not (held[4] and held[5]) then
  held[4], held[5] = held[1], held[2]
  -- A full Redis lets a script write once it has deleted, and snapshots should go on then.
  redis.call('HDEL', head, 'round')
  redis.call('HSET', head, 'round', held[4], 'round_version', held[5])
end
return {
  held[4],
  held[1],
  redis.call('ZRANGEBYSCORE', due, '-inf', held[5], 'LIMIT', 0, ARGV[1]),
  redis.call('ZCARD', due),
  redis.call('ZRANGE', due, 0, 0, 'WITHSCORES')[2] or false,
  redis.call('HGET', head, 'resends') or '0',
}
