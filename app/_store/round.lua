-- ARGV: how many of the due shards to skip, and the most to list.
-- The round is stored, so that it outlives its worker and goes back in time with the rest.
local held = redis.call('HMGET', head, 'state', 'version', 'pages', 'round', 'round_version')
if not (held[1] and held[2] and held[3]) then return false end
if not (held[4] and held[5]) then
  held[4], held[5] = held[1], held[2]
  redis.call('HSET', head, 'round', held[4], 'round_version', held[5])
end
return {
  held[4],
  held[1],
  redis.call('ZRANGEBYSCORE', due, '-inf', held[5], 'LIMIT', ARGV[1], ARGV[2]),
  redis.call('ZCARD', due),
  redis.call('ZRANGE', due, 0, 0, 'WITHSCORES')[2] or false,
  redis.call('HGET', head, 'resends') or '0',
}
