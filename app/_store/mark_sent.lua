-- ARGV: the names and their stamps as they were read, the least version of any later change, and
-- the head's `resends` before they were read.
local version = redis.call('HGET', head, 'version')
if not version then return end
-- If another sender has meanwhile sent a stale snapshot, it may have come after ours on the topic.
-- Then ours are sent again, even if no checkpoint follows.
local due_at = tonumber(ARGV[2]) < (tonumber(version) or 0) and ARGV[2] or version
local alone = (redis.call('HGET', head, 'resends') or '0') == ARGV[3]
local sent, stamps = unpack(cmsgpack.unpack(ARGV[1]))
local done, stale = {}, false
for i, entry in ipairs(values_of(shards, sent)) do
  local stamp = entry and (has_stamp(entry) and string.sub(entry, 1, STAMP_BYTES) or '')
  if stamp == stamps[i] and (alone or not entry) then
    done[#done + 1] = sent[i]
  elseif not entry then
    list_tombstone_again(sent[i], version)
  elseif stamps[i] then
    redis.call('ZADD', due, due_at, sent[i])
    stale = stale or stamp ~= stamps[i]
  end
end
call_with('ZREM', due, done)
if stale then redis.call('HINCRBY', head, 'resends', 1) end
