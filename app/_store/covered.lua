-- ARGV: the bytes of totals after which to stop, then pairs of a window and a number of shards.
-- Returns the version, then each window's names if it has a total and just that many shards.
local found, room = {redis.call('HGET', head, 'version')}, tonumber(ARGV[1])
for i = 2, #ARGV, 2 do
  local index, from, to, listed = windows, ARGV[i], ARGV[i], {}
  if from == '' then index, from, to = names, '-inf', '+inf' end
  local bytes = redis.call('HSTRLEN', totals, ARGV[i])
  if bytes > 0 and redis.call('ZCOUNT', index, from, to) == tonumber(ARGV[i + 1]) then
    listed = redis.call('ZRANGEBYSCORE', index, from, to)
    room = room - bytes - 500 * #listed  -- A name takes about as long as that many bytes.
  end
  found[#found + 1] = listed
  if room <= 0 then break end
end
return found
