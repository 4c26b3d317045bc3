-- ARGV: a bound below the first key's names, the range of windows as names have them, and how many
-- keys or shards are enough. Returns a name of the last key (false at the end), and the shards.
local found, from, most, name = {}, ARGV[1], tonumber(ARGV[4]), false
for _ = 1, most do
  name = redis.call('ZRANGEBYLEX', names, from, '+', 'LIMIT', 0, 1)[1] or false
  if not name then break end
  local key = string.sub(name, 1, -#window_of(name) - 1)
  local its = redis.call('ZRANGEBYLEX', names, '[' .. key .. ARGV[2], '(' .. key .. ARGV[3])
  for _, shard in ipairs(its) do found[#found + 1] = shard end
  if #found >= most then break end
  from = '(' .. key .. '\255'
end
return {name, found}
