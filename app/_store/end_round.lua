-- ARGV: the version at which the round began.
if redis.call('HGET', head, 'round_version') == ARGV[1] then
  redis.call('HDEL', head, 'round', 'round_version')
end
