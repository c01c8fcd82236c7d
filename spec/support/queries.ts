// Random queries and writes. Every table and every query has the columns a, b, t and v, so that any fits anywhere.
// With `clock`, t is a time, and the queries compare it with bounds.
import { localTime, timed } from './bounds'

export const TABLES = ['p', 'q', 'r', 's']

const columns = (a, t) => `id serial, a ${a}, b int, t ${t}, v int, unread int`

/** `s` is partitioned, and the types of the columns differ as they do in real schemas. */
export const schema = ({ clock = false } = {}) => `
  CREATE DOMAIN code AS int;
  CREATE TABLE p (${columns('int', clock ? 'timestamptz' : 'text')});
  CREATE TABLE q (${columns('bigint', clock ? 'timestamp' : 'varchar(5)')});
  CREATE TABLE r (${columns('code', clock ? 'date' : 'text')});
  CREATE TABLE s (${columns('int', clock ? 'timestamptz' : 'text')}) PARTITION BY HASH (b);
  CREATE TABLE s0 PARTITION OF s FOR VALUES WITH (MODULUS 2, REMAINDER 0);
  CREATE TABLE s1 PARTITION OF s FOR VALUES WITH (MODULUS 2, REMAINDER 1);
  ${TABLES.flatMap((table) => ['a', 'b', 't', 'v', '(a % 3)', '(b % 3)', '(coalesce(a, 0))'].map((on) => `CREATE INDEX ON ${table} (${on});`)).join('\n')}
  CREATE VIEW pq AS SELECT p.a, q.b, q.t, p.v FROM p JOIN q ON q.a = p.b;
  CREATE VIEW rs AS SELECT a, b, t, v FROM r WHERE ${clock ? timed(randomness(2), 'r') : 'v > 1'};`

export function randomness(seed) {
  let state = ((Math.imul(seed, 2654435761) >>> 1) % 2147483646) + 1
  const below = (count) => (state = (state * 48271) % 2147483647) % count
  return { below, chance: (percent) => below(100) < percent, pick: (list) => list[below(list.length)] }
}

export function writer(random, { clock = false } = {}) {
  const { below, chance, pick } = random
  const number = () => (chance(12) ? 'NULL' : below(6))
  const value = (column) =>
    column === 't' ? (chance(12) ? 'NULL' : clock ? localTime(random) : `'t${below(4)}'`) : number()
  const row = () => `(${['a', 'b', 't', 'v'].map(value).join(', ')})`
  const insert = (table, count) =>
    `INSERT INTO ${table} (a, b, t, v) VALUES ${Array.from({ length: count }, row).join(', ')}`
  const some = () => (chance(75) ? `id % 9 = ${below(9)}` : `${pick(['a', 'b'])} = ${below(6)}`)
  const set = (column) => `${column} = ${value(column)}`
  return {
    fill: () => TABLES.map((table) => `TRUNCATE ${table}; ${insert(table, clock ? 14 : 9)}`).join(';'),
    write(table) {
      const target = table === 's' && chance(30) ? pick(['s0', 's1']) : table
      const sql = pick([
        () => insert(table, 1 + below(2)),
        () => insert(table, 1),
        () => `DELETE FROM ${target} WHERE ${some()}`,
        () => `UPDATE ${table} SET ${set(pick(['a', 'b']))} WHERE ${some()}`,
        () => `UPDATE ${target} SET ${set(pick(['t', 'v', 'v']))} WHERE ${some()}`,
        () => `UPDATE ${table} SET a = b, b = a, unread = 1 WHERE ${some()}`,
      ])()
      return chance(15)
        ? `SET session_replication_role = replica; ${sql}; RESET session_replication_role`
        : sql
    },
  }
}

export function queries(random, { clock = false } = {}) {
  const { below, chance, pick } = random
  /** Often adds a condition on the clock to another. */
  const andTimed = (condition, aliases) =>
    clock && chance(35) ? `(${condition}) AND ${timed(random, pick(aliases))}` : condition
  let aliases = 0
  // A tame query keeps to what the analysis should tie. A wild one looks for a chain that is taken to hold and does not.
  let isWild = false
  const wildly = (percent) => isWild && chance(percent)
  const link = () => (chance(70) ? 'a' : pick(['b', 'b', 'v']))
  const equality = (one, other) => {
    const kind = below(20)
    if (kind === 0) return `${one}.t = ${other}.t`
    if (kind === 1) return `${one}.a % 3 = ${other}.${link()}`
    if (kind === 2) return `${one}.a = ${other}.a AND ${one}.b = ${other}.b`
    if (kind > 3) return `${one}.${link()} = ${other}.${link()}`
    return pick([
      `${one}.a = ${other}.a AND ${one}.v <= ${other}.v`,
      `${one}.a = ${other}.a AND ${other}.b = ${other}.v`,
      `${one}.a = ${other}.b AND ${one}.a = ${other}.a`,
      `coalesce(${one}.a, 0) = coalesce(${other}.a, 0)`,
    ])
  }

  const source = (depth, ctes) => {
    if (ctes.length > 0 && chance(50)) return pick(ctes)
    if (depth > 0 && chance(40)) return `(${query(depth - 1, ctes)})`
    return chance(10) ? pick(['pq', 'rs']) : pick(TABLES)
  }

  const correlated = (outer, depth, ctes, select) => {
    const inner = `x${aliases++}`
    const condition = !wildly(10)
      ? equality(inner, outer)
      : pick([`${inner}.a < ${outer}.a`, `(${inner}.a = ${outer}.a OR ${inner}.v = 1)`])
    return `SELECT ${select(inner)} FROM ${source(depth, ctes)} ${inner} WHERE ${andTimed(condition, [inner, inner, outer])}`
  }

  const from = (depth, ctes) => {
    const names = [`x${aliases++}`]
    let sql = `${source(depth, ctes)} ${names[0]}`
    for (let joins = pick([0, 0, 1, 1, 1, 2]); joins > 0; joins--) {
      const [name, other] = [`x${aliases++}`, pick(names)]
      const kind = pick([
        ...Array(7).fill('JOIN'),
        ...Array(7).fill('LEFT JOIN'),
        'LATERAL',
        'LATERAL',
        ...(isWild ? ['RIGHT JOIN', 'RIGHT JOIN', 'FULL JOIN', 'FULL JOIN'] : []),
      ])
      if (kind === 'LATERAL') {
        const top = correlated(
          other,
          depth,
          ctes,
          (inner) => `${inner}.a, ${inner}.b, ${inner}.t, ${inner}.v`,
        )
        sql += ` ${pick(['JOIN', 'LEFT JOIN'])} LATERAL (${top} ORDER BY 4, 1, 2, 3 LIMIT 2) ${name} ON true`
      } else {
        const isFirst = names.length === 1
        const on =
          isFirst && chance(15)
            ? `USING (${pick(['a', 'b', 'a, b'])})`
            : `ON ${andTimed(equality(name, other), [name, other])}`
        sql += ` ${kind} ${source(depth, ctes)} ${name} ${on}`
      }
      names.push(name)
    }
    return { sql, names }
  }

  const filter = (names, depth, ctes) => {
    const one = pick(names)
    const list = () => `(SELECT ${link()} FROM ${source(depth, ctes)} x${aliases++})`
    return pick([
      () => `${one}.v > 0`,
      () => `${one}.v IS DISTINCT FROM 2`,
      () => `${one}.b IS NULL OR ${one}.v < 4`,
      () => equality(one, pick(names)),
      () => `EXISTS (${correlated(one, depth, ctes, () => '')})`,
      () => `NOT EXISTS (${correlated(one, depth, ctes, () => '')})`,
      () => `${one}.${link()} IN ${list()}`,
      () => (isWild ? pick([`${one}.a NOT IN ${list()}`, `(${one}.a IN ${list()}) IS NOT NULL`]) : 'true'),
    ])()
  }

  const select = (depth, ctes) => {
    const { sql, names } = from(depth, ctes)
    const item = () => (wildly(50) ? pick(names) : names[0])
    const orTimed = (value, percent) =>
      clock && chance(percent) ? `CASE WHEN ${timed(random, pick(names))} THEN ${value} ELSE 1 END` : value
    const a = !wildly(20)
      ? `${item()}.${link()}`
      : orTimed(pick([`${item()}.a % 3`, `coalesce(${item()}.a, 0)`, `${item()}.a::bigint`]), 40)
    const [b, t, v] = [
      orTimed(`${item()}.${pick(['b', 'b', 'a'])}`, 8),
      `${item()}.t`,
      orTimed(`${pick(names)}.v`, 25),
    ]
    const where = andTimed(chance(40) ? filter(names, depth, ctes) : 'true', names)
    const body = `FROM ${sql}${where === 'true' ? '' : ` WHERE ${where}`}`
    const sum = () =>
      `sum(${v})${clock && chance(60) ? ` FILTER (WHERE ${timed(random, pick(names))})` : ''}::int`
    const list = (...values) => values.map((value, position) => `${value} AS ${'abtv'[position]}`).join(', ')
    const by = () => (wildly(25) ? b : a)
    const plain = () => `SELECT ${list(a, b, t, v)} ${body}`
    const scalar = () => `(${correlated(item(), depth, ctes, (inner) => `sum(${inner}.v)::int`)})`
    const grouped = () => `SELECT ${list(a, b, `min(${t})`, sum())} ${body} GROUP BY 1, 2`
    return pick([
      plain,
      plain,
      grouped,
      () => `SELECT ${list(a, b, t, scalar())} ${body}`,
      () => `SELECT DISTINCT ${list(a, b, t, v)} ${body}`,
      () =>
        `SELECT ${list(a, `max(${b})`, `max(${t})`, `count(DISTINCT ${v})`)} ${body} GROUP BY 1 HAVING count(*) <> 3`,
      () => `SELECT ${list(a, b, t, `rank() OVER (PARTITION BY ${by()} ORDER BY ${v})`)} ${body}`,
      () =>
        `SELECT ${list(a, b, t, `count(*) OVER (w ORDER BY ${v})`)} ${body} WINDOW w AS (PARTITION BY ${by()})`,
      () =>
        ((on) => `SELECT DISTINCT ON (${on}) ${list(a, b, t, v)} ${body} ORDER BY ${on}, 1, 2, 3, 4`)(by()),
      () =>
        !isWild
          ? grouped()
          : pick([
              () => `${plain()} ORDER BY 4, 1, 2, 3 LIMIT 5`,
              () => `SELECT ${list(a, b, `min(${t})`, 'count(*)')} ${body} GROUP BY ROLLUP (1, 2)`,
              () => `SELECT ${list(a, b, t, 'count(*) OVER ()')} ${body}`,
            ])(),
    ])()
  }

  const query = (depth, ctes = []) => {
    const [kind, name] = [depth > 0 ? below(40) : 40, `w${aliases++}`]
    if (kind < 5) return `WITH ${name} AS (${query(depth - 1, ctes)}) ${select(depth - 1, [...ctes, name])}`
    if (kind < 10) {
      const operation = pick(['UNION', 'UNION ALL', 'UNION ALL', 'EXCEPT', 'INTERSECT ALL'])
      return `(${select(depth - 1, ctes)}) ${operation} (${select(depth - 1, ctes)})`
    }
    if (kind > 10 || !isWild) return select(depth, ctes)
    const step = `SELECT up.a, next.b, next.t, next.v FROM ${name} up JOIN p next ON ${andTimed('next.a = up.b', ['next'])}`
    return `WITH RECURSIVE ${name} AS (SELECT a, b, t, v FROM p UNION ${step}) ${select(0, [name])}`
  }

  return () => {
    // A bound on an untied table causes a full refresh each time, which tests little. So those queries are tamer and smaller.
    isWild = chance(clock ? 20 : 50)
    const key = pick(['a', 'a', 'a', 'a', 'a', 'a, b', 'a, t', 'b, a', ...(isWild ? ['b', 't'] : [])])
    return { sql: query(pick(clock ? [0, 0, 0, 0, 1, 1, 1, 2] : [0, 1, 1, 2])), key }
  }
}
