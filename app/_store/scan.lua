-- ARGV: the range of starts, the name to go on after, and about how many names to give.
-- Returns the most that a window gives, and then each window's next names.
local after, most = ARGV[3], tonumber(ARGV[4])
if redis.call('EXISTS', windows) == 0 then
  return {most, redis.call('ZRANGEBYLEX', names, '(' .. after, '+', 'LIMIT', 0, most)}
end

-- Lua's own comparison follows the locale.
local function is_later(name)
  for i = 1, math.min(#name, #after) do
    local one, other = string.byte(name, i), string.byte(after, i)
    if one ~= other then return one > other end
  end
  return #name > #after
end

local function rank(score) return redis.call('ZCOUNT', windows, '-inf', score) end
local function name_at(place) return redis.call('ZRANGE', windows, place, place)[1] end

local spans, first, last = {}, rank('(' .. ARGV[1]), rank(ARGV[2])
while first < last do
  local ending = rank(window_of(name_at(first)))
  local low, high = first, ending
  while low < high do
    local middle = math.floor((low + high) / 2)
    if is_later(name_at(middle)) then high = middle else low = middle + 1 end
  end
  if low < ending then spans[#spans + 1] = {low, ending} end
  first = ending
end

local each = math.ceil(most / math.max(#spans, 1))
local found = {each}
for i, span in ipairs(spans) do
  found[i + 1] = redis.call('ZRANGE', windows, span[1], math.min(span[1] + each, span[2]) - 1)
end
return found
