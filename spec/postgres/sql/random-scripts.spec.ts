import { expect } from 'chai'
import fc from 'fast-check'
import { loadModule, parseSync, scanSync } from 'libpg-query'
import { endOfStatement, nextToken, withoutComments } from '../../../lib/postgres/sql/script'

const RUNS = Number(process.env.PGVIEWS_SCRIPT_RUNS ?? 2000)
const SEED = Number(process.env.PGVIEWS_SCRIPT_SEED ?? 1)

const joined = (pieces, maxLength) => fc.array(pieces, { maxLength }).map((list) => list.join(''))
const noise = joined(
  fc.constantFrom(
    ...`; ' '' " \\ \\' -- /* */ $$ $a$ $ e E x1 ( ) END`.split(' '),
    ' ',
    '\n',
    '\r',
    '\f',
    '\u2028',
    '\\\\',
  ),
  6,
)
const quoted = fc
  .tuple(
    fc.constantFrom(
      ["'", "'"],
      ["E'", "'"],
      ["e'", "'"],
      ["U&'", "'"],
      ["N'", "'"],
      ['"a', '"'],
      ['$$', '$$'],
      ['$a$', '$a$'],
    ),
    noise,
  )
  .map(([[open, close], inside]) => open + inside + close)
const gap = joined(
  fc.oneof(
    fc.constantFrom(' ', '\n', '\f'),
    noise.map((text) => `--${text}\n`),
    noise.map((text) => `/*${text}*/`),
  ),
  2,
)
const value = fc
  .tuple(
    fc.oneof(quoted, fc.constantFrom('1', 'date', 'a$b$', 'CASE WHEN true THEN 1 END')),
    gap,
    fc.option(quoted, { freq: 1, nil: '' }),
  )
  .map((parts) => parts.join(''))
const select = fc.tuple(gap, value, gap).map((parts) => `SELECT ${parts.join('')}`)
const body = joined(
  select.map((sql) => `${sql};`),
  2,
)
const statement = fc.oneof(
  { weight: 4, arbitrary: select },
  fc
    .tuple(gap, body)
    .map(
      ([between, inside]) =>
        `CREATE ${between} FUNCTION f() RETURNS int BEGIN ${between} ATOMIC ${inside} END`,
    ),
  body.map((inside) => `create or replace rule r AS ON INSERT TO t DO (${inside})`),
  fc.constantFrom('END', 'BEGIN', "CREATE FUNCTION f() RETURNS text RETURN 'BEGIN ATOMIC'"),
)
const script = fc.array(statement, { minLength: 1, maxLength: 3 }).map((list) => list.join(';'))

function endsIn(sql) {
  const ends = []
  for (let start = nextToken(sql, 0); start < sql.length; start = nextToken(sql, ends.at(-1)))
    ends.push(endOfStatement(sql, start))
  return ends
}

const tokensOf = (sql) =>
  scanSync(sql).tokens.flatMap(({ tokenName, text }) => (tokenName.endsWith('_COMMENT') ? [] : text))

describe('random scripts', () => {
  it("are split, and lose their comments, as by PostgreSQL's own scanner", async function () {
    this.timeout(120_000 + RUNS)
    await loadModule()
    let valid = 0
    const agrees = (sql) => {
      let statements
      try {
        statements = parseSync(sql).stmts
      } catch {
        return
      }
      valid++
      const ends = statements.map(({ stmt_location = 0, stmt_len }) =>
        stmt_len ? stmt_location + stmt_len : Buffer.byteLength(sql),
      )
      expect(endsIn(sql).map((end) => Buffer.byteLength(sql.slice(0, end)))).to.deep.equal(ends)
      // A comment between the two parts of a continued string is within its token, and `scanSync` fails on a form feed.
      if (!/'\s*--|[\f\u2028]/.test(sql)) expect(tokensOf(withoutComments(sql))).to.deep.equal(tokensOf(sql))
    }
    fc.assert(fc.property(script, agrees), { seed: SEED, numRuns: RUNS, includeErrorInReport: true })
    console.log(`      ${valid} of ${RUNS} scripts were valid`)
    expect(valid).to.be.above(RUNS / 10)
  })
})
