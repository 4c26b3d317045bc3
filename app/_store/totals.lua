-- ARGV: the bytes after which to stop, then the windows.
local found, room = {}, tonumber(ARGV[1])
for i = 2, #ARGV do
  found[i - 1] = redis.call('HGET', totals, ARGV[i])
  room = room - #(found[i - 1] or '')
  if room <= 0 then break end
end
return found
