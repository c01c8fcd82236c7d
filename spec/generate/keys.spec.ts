import { expect } from 'chai'
import fc from 'fast-check'
import { createDatabase } from '../support/database'
import { adoptingProject } from '../support/generating'

const COUNT = Number(process.env.PGVIEWS_KEY_VIEWS ?? 150)
const SEED = Number(process.env.PGVIEWS_KEY_SEED ?? 1)

/** Generates the classes, and gives for each view its key and the columns whose types have no `null`. */
async function claimsIn(db) {
  const project = adoptingProject(db)
  const results = await project.json('generate')
  expect(results.filter(({ file }) => !file)).to.deep.equal([])
  return Object.fromEntries(
    results.map(({ name, file }) => {
      const properties = [...project.read(file).matchAll(/@(\w+Column)\(.*\n\s*(\w+)!: (.*)/g)]
      const where = (test) => properties.filter(test).map(([, , property]) => property)
      return [
        name,
        {
          key: where(([, decorator]) => decorator === 'PrimaryColumn'),
          notNull: where(([, , , type]) => !type.endsWith('| null')),
        },
      ]
    }),
  )
}

/** Each has the columns a, b and c. The first three have the constraints that they seem to have. */
const TABLES = {
  single: '(a int PRIMARY KEY, b int NOT NULL, c int UNIQUE)',
  pair: '(a int, b int, c int, PRIMARY KEY (a, b))',
  loose: '(a int NOT NULL, b int, c int)',
  parent: '(a int PRIMARY KEY, b int NOT NULL, c int)',
  child: '() INHERITS (parent)',
}

const column = fc.constantFrom('a', 'a', 'a', 'b', 'c')

/** A query with the columns a, b and c, on these sources. */
function queryOn(source) {
  const alone = source.map((one) => ({ from: `${one} x`, tables: ['x'] }))
  const kind = fc.constantFrom('JOIN', 'JOIN', 'LEFT JOIN', 'LEFT JOIN', 'RIGHT JOIN', 'FULL JOIN')
  const equality = fc.tuple(column, column).map(([one, other]) => `x.${one} = y.${other}`)
  const condition = fc.oneof(
    equality,
    equality,
    fc
      .tuple(equality, fc.oneof(equality, fc.constantFrom('y.b = 1', 'x.b = 1', 'y.a = y.b')))
      .map((both) => both.join(' AND ')),
  )
  const loosely = fc.oneof(
    fc.tuple(equality, equality).map((both) => both.join(' OR ')),
    fc.constantFrom('x.a = y.a / 2', 'x.a <= y.a', 'y.a = y.b'),
  )
  const joined = fc
    .oneof(
      {
        weight: 4,
        arbitrary: fc
          .tuple(source, kind, source, condition)
          .map(([x, join, y, on]) => `${x} x ${join} ${y} y ON ${on}`),
      },
      fc.tuple(source, source, loosely).map(([x, y, on]) => `${x} x JOIN ${y} y ON ${on}`),
      fc
        .tuple(source, kind, source, column)
        .map(([x, join, y, name]) => `${x} x ${join} ${y} y USING (${name})`),
      fc
        .tuple(source, source, condition)
        .map(([x, y, on]) => `${x} x JOIN LATERAL (SELECT a, x.a AS b, c FROM ${y} z) y ON ${on}`),
      fc
        .tuple(source, source, kind, source, condition, column)
        .map(
          ([x, z, join, y, on, name]) => `${x} x LEFT JOIN ${z} z ON z.${name} = x.b ${join} ${y} y ON ${on}`,
        ),
      source.map((x) => `${x} x, generate_series(1, 2) n, single y`),
    )
    .map((from) => ({ from, tables: ['x', 'y'] }))
  const listed = fc
    .tuple(source, source, condition)
    .map(([x, y, on]) => ({ from: `${x} x, ${y} y`, tables: ['x', 'y'], on }))
  return fc.oneof(alone, joined, joined, listed).chain(({ from, tables, on = 'true' }) => {
    const any = fc.tuple(fc.constantFrom(...tables), column).map((parts) => parts.join('.'))
    return fc.tuple(any, any, any, fc.nat(15)).map(([a, b, c, form]) => {
      const select = (list, rest = '', head = '') =>
        `SELECT ${head} ${list.map((sql, at) => `${sql} AS ${'abc'[at]}`)} FROM ${from} WHERE ${on} ${rest}`
      const forms = [
        select([a, b, 'count(*)::int'], `GROUP BY ${a}, ${b}`),
        select([a, `max(${b})`, `coalesce(min(${c}), 0)`], `GROUP BY ${a}`),
        select([a, b, `min(${c})`], `GROUP BY ${a}, ${b}, ${c}`),
        select([a, b, '1'], `GROUP BY ROLLUP (${a}, ${b})`),
        select([a, b, c], `AND ${c} IS NOT NULL GROUP BY ${a}, ${b}, ${c}`),
        select([a, b, 'generate_series(1, 2)']),
        select([a, b, c], 'ORDER BY generate_series(1, 2)'),
        select([a, b, c], '', `DISTINCT ON (${a})`),
        `${select([a, b, c])} UNION ALL ${select([b, b, a])}`,
        `WITH single (c, b, a) AS (${select([a, b, c])}) SELECT a, b, c FROM single`,
        select([`coalesce(${a}, ${b})`, `nullif(${b}, 1)`, c]),
      ]
      return forms[form] ?? select([a, b, c])
    })
  })
}

describe('the keys that generate gives', () => {
  it('are unique and never NULL in the rows of random views, as are the columns without null', async function () {
    this.timeout(120_000 + COUNT * 200)
    const table = fc.constantFrom('single', 'single', 'single', 'pair', 'loose', 'parent')
    const lower = fc.sample(queryOn(table), { seed: SEED, numRuns: COUNT / 2 })
    const source = fc.oneof(
      table,
      fc.nat(lower.length - 1).map((n) => `v${n}`),
      queryOn(table).map((sql) => `(${sql})`),
    )
    const queries = [...lower, ...fc.sample(queryOn(source), { seed: SEED, numRuns: COUNT / 2 })]
    const db = await createDatabase(`${Object.entries(TABLES)
      .map(([name, body]) => `CREATE TABLE ${name} ${body};`)
      .join('')}
      ${queries.map((sql, n) => `CREATE VIEW v${n} AS ${sql};`).join('\n')}`)
    const claims = Object.values(await claimsIn(db))
    expect(claims.filter(({ key }) => key.length > 0).length).to.be.above(COUNT / 8)

    const faults = claims.map(({ key, notNull }, n) => {
      const repeats = key.length > 0 ? `count(*) > count(DISTINCT (${key}))` : 'false'
      return `SELECT ${n} FROM v${n} HAVING ${[repeats, ...notNull.map((name) => `count(*) > count(${name})`)].join(' OR ')} OR count(*) < 0`
    })
    const value = fc.integer({ min: 0, max: 3 })
    const rows = fc.array(fc.tuple(value, value, fc.option(value, { freq: 3 })), {
      maxLength: 7,
      size: 'max',
    })
    for (const filling of fc.sample(fc.tuple(...Object.keys(TABLES).map(() => rows)), {
      seed: SEED,
      numRuns: 8,
    })) {
      const inserts = Object.keys(TABLES).flatMap((name, at) =>
        filling[at].map((row) => `INSERT INTO ${name} VALUES (${row.map(String)}) ON CONFLICT DO NOTHING`),
      )
      await db.rows([`TRUNCATE ${Object.keys(TABLES)}`, ...inserts, 'SET jit = off'].join(';'))
      expect((await db.column(faults.join(' UNION ALL '))).map((n) => queries[n])).to.deep.equal([])
    }
  })

  it('are there where the query proves one, and not where there is any doubt', async () => {
    const expected = {
      'SELECT id, name FROM customer WHERE id > 1': 'id',
      'SELECT o.id, c.name FROM orders o LEFT JOIN customer c ON c.id = o.owner': 'id',
      'SELECT o.id FROM orders o JOIN customer c ON c.code = o.code': 'id',
      'SELECT o.id FROM orders o, customer c WHERE c.id = o.owner': 'id',
      'SELECT c.id, c.nick, count(o.id) FROM customer c LEFT JOIN orders o ON o.owner = c.id GROUP BY 1, 2':
        'id',
      'SELECT owner, code, count(*) FROM orders GROUP BY 1, 2': 'owner,code',
      'SELECT c.id, s.n FROM customer c LEFT JOIN (SELECT owner, count(*) AS n FROM orders GROUP BY 1) s ON s.owner = c.id':
        'id',
      'SELECT id AS renamed, ARRAY(SELECT generate_series(1, 2)) FROM v0': 'renamed',
      'TABLE split': 'id',
      'SELECT c.id FROM customer c JOIN orders o ON o.owner = c.id': '',
      'SELECT nick, count(*) FROM customer GROUP BY 1': '',
      'TABLE deferred': '',
      'SELECT a.id FROM orders a JOIN orders b ON b.id = b.owner': '',
      'SELECT c.id FROM customer c JOIN v5 ON v5.owner = c.id': '',
      'SELECT l.id FROM customer c JOIN LATERAL (SELECT id, c.id AS own, owner FROM orders WHERE c.id > 0) l ON l.owner = c.id':
        '',
      'SELECT at, count(*) FROM orders GROUP BY 1': '',
      'SELECT o.id FROM orders o JOIN customer c ON c.id = o.ratio': '',
      'SELECT o.id FROM orders o JOIN moment m ON m.at = o.at': '',
      'SELECT o.id FROM orders o JOIN customer c ON c.code = o.other': '',
      'SELECT id, twice(id) FROM customer': '',
      'SELECT o.id FROM orders o JOIN customer c ON c.code::text[] = o.code::text[]': '',
      'SELECT doc FROM (SELECT to_jsonb(id) AS doc FROM customer) c WHERE doc IS NOT NULL GROUP BY 1': '',
    }
    const db =
      await createDatabase(`CREATE TABLE customer (id bigint PRIMARY KEY, name text NOT NULL, nick text, code varchar(5) NOT NULL UNIQUE);
      CREATE TABLE orders (id int PRIMARY KEY, owner int NOT NULL, code text NOT NULL, at timestamptz NOT NULL, ratio float8, other text COLLATE "POSIX");
      CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE); CREATE TABLE moment (at timestamp PRIMARY KEY);
      CREATE TABLE split (id int PRIMARY KEY) PARTITION BY HASH (id);
      CREATE FUNCTION twice(bigint) RETURNS SETOF int LANGUAGE sql AS 'VALUES (1), (2)';
      ${Object.keys(expected)
        .map((sql, n) => `CREATE VIEW v${n} AS ${sql};`)
        .join('\n')}`)
    const claims = await claimsIn(db)
    expect(
      Object.fromEntries(Object.keys(expected).map((sql, n) => [sql, String(claims[`v${n}`].key)])),
    ).to.deep.equal(expected)
    expect([claims.v0.notNull, claims.v1.notNull, claims.v4.notNull]).to.deep.equal([
      ['id', 'name'],
      ['id'],
      ['id', 'count'],
    ])
  })

  it('come from a unique index too, unless its column holds NULL', async () => {
    const db = await createDatabase(`CREATE TABLE item AS SELECT 1 AS a, NULL::int AS b;
      CREATE MATERIALIZED VIEW filled AS TABLE item; CREATE UNIQUE INDEX ON filled (a);
      CREATE MATERIALIZED VIEW gaps AS TABLE item; CREATE UNIQUE INDEX ON gaps (b)`)
    const { filled, gaps } = await claimsIn(db)
    expect([filled.key, gaps.key]).to.deep.equal([['a'], []])
  })

  it('come from an index on a timestamp only if its values have no microseconds', async () => {
    const db = await createDatabase(`CREATE TABLE tick (at timestamptz PRIMARY KEY);
      INSERT INTO tick VALUES ('2020-01-01 00:00:00.0001'), ('2020-01-01 00:00:00.0002');
      CREATE MATERIALIZED VIEW ticks AS TABLE tick; CREATE UNIQUE INDEX ON ticks (at);
      CREATE MATERIALIZED VIEW days AS SELECT DISTINCT date_trunc('day', at) AS at FROM tick; CREATE UNIQUE INDEX ON days (at)`)
    const { ticks, days } = await claimsIn(db)
    expect([ticks.key, days.key]).to.deep.equal([[], ['at']])
  })

  it('are not taken from constraints that are newer than the stored rows', async () => {
    const db =
      await createDatabase(`CREATE TABLE item (id int, name text); INSERT INTO item VALUES (1, 'a'), (1, 'b');
      CREATE MATERIALIZED VIEW repeats AS TABLE item; CREATE VIEW above AS TABLE repeats;
      UPDATE item SET id = 2, name = NULL WHERE name = 'b'; CREATE MATERIALIZED VIEW gaps AS TABLE item;
      DELETE FROM item WHERE id = 2; CREATE MATERIALIZED VIEW sound AS TABLE item;
      ALTER TABLE item ADD PRIMARY KEY (id), ALTER name SET NOT NULL`)
    const none = { key: [], notNull: [] }
    expect(await claimsIn(db)).to.deep.equal({
      repeats: none,
      above: none,
      gaps: none,
      sound: { key: ['id'], notNull: ['id', 'name'] },
    })
  })
})
