-- ARGV: expected version, new version, head.
-- The old keys may be damaged in any way, and then there is no version to compare.
local version = redis.pcall('HGET', head, 'version')
if type(version) ~= 'string' or not string.match(version, '^%d+$') then version = '0' end
if version ~= ARGV[1] then return 0 end
redis.call('UNLINK', unpack(KEYS))
redis.call('HSET', head, 'version', ARGV[2], 'state', ARGV[3], 'shards', 0, 'pages', 0)
return 1
