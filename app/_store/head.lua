-- The head, with the counts that it must agree with, at one instant.
local held = redis.call('HMGET', head, 'state', 'version', 'shards', 'pages')
local pages_whole = not held[4] or tonumber(held[4]) == redis.call('HLEN', pages)
return {
  held[1], held[2], held[3], redis.call('HLEN', shards), redis.call('ZCARD', names), pages_whole
}
