-- KEYS: head, shards, names. The head, with the counts that it must agree with, at one instant.
local head = redis.call('HMGET', KEYS[1], 'state', 'version', 'shards')
return {head[1], head[2], head[3], redis.call('HLEN', KEYS[2]), redis.call('ZCARD', KEYS[3])}
