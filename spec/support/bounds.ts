// Bounds for random queries. Time cannot be set, so each swings round a change of the zones' offsets within seconds.
export const CHANGE = "timestamptz '2026-03-29 01:00Z'"

/** At `CHANGE`, these put their clocks forward by an hour, at midnight and by two hours, or back, or leave them. */
export const ZONES = [
  'Europe/Berlin',
  'Atlantic/Azores',
  'Antarctica/Troll',
  'AAA-1BBB,M10.5.0,M3.5.0/3',
  'UTC',
]

const swinging = (clock, reach) => `(${CHANGE} + sin(extract(epoch FROM ${clock}) * 3) * interval '${reach}')`
const MOMENTS = [swinging('now()', '3 days'), swinging('current_timestamp', '9 hours')]

/** While this holds, PostgreSQL's own index on a `timestamp` and a scan may disagree, so the query is no oracle. */
export const IS_IN_GAP = MOMENTS.map(
  (moment) => `${moment} BETWEEN ${CHANGE} AND ${CHANGE} + interval '2 hours'`,
).join(' OR ')

/** A local time near the change, as a literal for any type of time. It may be one that the zone skips. */
export function localTime({ below, chance }) {
  const halfHours = chance(50) ? below(16) - 6 : below(280) - 140
  return `'${new Date(Date.UTC(2026, 2, 29, 0, 30 * halfHours)).toISOString().slice(0, 16)}'`
}

/** A condition on the column `t` of this alias and the clock. */
export function timed({ chance, pick }, alias) {
  const bound = () => {
    const moment = pick(MOMENTS)
    return pick([moment, moment, `${moment}::timestamp`, `${moment}::date`, `date_trunc('hour', ${moment})`])
  }
  const column = `${alias}.t`
  const side = chance(60)
    ? column
    : pick([
        `${column}::date`,
        `${column}::timestamp`,
        `${column} + interval '1 day'`,
        `${column} - interval '90 min'`,
      ])
  if (chance(4)) return `coalesce(${column}, '2026-03-29') > ${pick(MOMENTS)}::date`
  if (chance(15)) return `${side} BETWEEN SYMMETRIC ${bound()} AND ${bound()}`
  const operator = chance(6) ? '=' : pick(['<', '<=', '>=', '>'])
  return chance(25) ? `${bound()} ${operator} ${side}` : `${side} ${operator} ${bound()}`
}
