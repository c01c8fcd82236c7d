import { expect } from 'chai'
import fc from 'fast-check'
import fs from 'node:fs'
import path from 'node:path'
import { Client } from 'pg'
import { createDatabase } from '../support/database'
import { adoptingProject } from '../support/generating'

const COUNT = Number(process.env.PGVIEWS_GENERATE_VIEWS ?? 20)
const SEED = Number(process.env.PGVIEWS_GENERATE_SEED ?? 1)

const { escapeIdentifier: id, escapeLiteral: text } = Client.prototype
const PIECES = [
  'sale',
  'Sale',
  'user_id',
  'userId',
  'index',
  'Date',
  'partial',
  'class',
  'constructor',
  '__proto__',
  'con',
  'order',
  '7',
  ' ',
  '-',
  '/',
  '\\',
  '`',
  '${x}',
  '*/',
  "'",
  '"',
  '\n',
  '\r\n',
  'größe',
  '売上',
  '😀',
  'İ',
  '\u00a0',
  '\u2028',
  '@ts-ignore',
]
const awkward = fc
  .array(fc.constantFrom(...PIECES), { minLength: 1, maxLength: 3 })
  .map((pieces) => pieces.join(''))

const BASE = `CREATE TABLE item (id int, a boolean, b boolean); INSERT INTO item VALUES (1, true, false); CREATE SCHEMA "Other Schema";
  CREATE TYPE mood AS ENUM ('it''s', '\${a}\\'); CREATE DOMAIN amount AS int; CREATE DOMAIN fee AS amount`
const SORTABLE = [
  'id',
  'id::bigint',
  '2.50',
  '52.520008::real',
  'a AND (b AND a)',
  'NOT (a OR b)',
  'id - (id - 1)',
  "'it''s'::mood",
  'id::fee',
  "date '2024-02-29'",
  "timestamptz '2024-01-01Z'",
  "interval '-1 day 2 hours'",
  "B'0101'",
  "'\\x00ff'::bytea",
  'ARRAY[id]',
  "ARRAY['it''s'::mood]",
  'ARRAY[2.5]',
  'ARRAY[id::bigint]',
  `'{"a": 1}'::jsonb`,
  "'1'::varchar IN ('1', '2')",
  "'10.0.0.1'::inet",
]
const value = fc.oneof(
  { weight: 4, arbitrary: fc.constantFrom(...SORTABLE).map((sql) => ({ sql, sortable: true })) },
  { weight: 1, arbitrary: awkward.map((string) => ({ sql: `${text(string)}::text`, sortable: true })) },
  {
    weight: 1,
    arbitrary: fc
      .constantFrom('point(1, 2)', "'[1]'::json", 'ROW(id, a)::text', 'item')
      .map((sql) => ({ sql, sortable: false })),
  },
)
const INDEXES = [
  (column) => `(${column})`,
  (column, other) => `(${column}, ${other})`,
  (column, other) => `(${column} DESC NULLS LAST) INCLUDE (${other})`,
  (column) => `((${column} IS NULL)) WHERE ${column} IS NOT NULL`,
  (column) => `(${column}) WITH (fillfactor = 50)`,
]
const randomView = fc.record({
  schema: fc.constantFrom('public', 'public', 'Other Schema'),
  name: awkward,
  columns: fc.uniqueArray(fc.record({ name: awkward, value, comment: fc.option(awkward) }), {
    selector: ({ name }) => name,
    maxLength: 5,
    minLength: 1,
  }),
  kind: fc.constantFrom('plain', 'barrier', 'stored', 'stored', 'empty'),
  indexes: fc.array(fc.record({ form: fc.constantFrom(...INDEXES), unique: fc.boolean(), name: awkward }), {
    maxLength: 3,
  }),
  comment: fc.option(awkward),
  readsPrevious: fc.boolean(),
})

const keyOf = ({ schema, name }) => `${id(schema)}.${id(name)}`

function statementsFor(view, position, views) {
  const { columns, kind, indexes, comment, readsPrevious } = view
  const [key, previous] = [keyOf(view), views[position - 1]]
  const stored = ['stored', 'empty'].includes(kind)
  const what = `${stored ? 'MATERIALIZED ' : ''}VIEW ${key}`
  const where =
    readsPrevious && previous && previous.kind !== 'empty' ? `WHERE EXISTS (TABLE ${keyOf(previous)})` : ''
  const sortable = columns.filter((column) => column.value.sortable).map(({ name }) => id(name))
  return [
    `CREATE ${what} ${kind === 'barrier' ? 'WITH (security_barrier)' : ''} AS
     SELECT ${columns.map((column) => `${column.value.sql} AS ${id(column.name)}`)} FROM item ${where} ${kind === 'empty' ? 'WITH NO DATA' : ''}`,
    ...(stored && sortable.length > 0 ? indexes : []).map(
      ({ form, unique, name }, n) =>
        `CREATE ${unique ? 'UNIQUE' : ''} INDEX ${id(`${name} ${position} ${n}`)} ON ${key} ${form(sortable[0], sortable.at(-1))}`,
    ),
    ...(comment ? [`COMMENT ON ${what} IS ${text(comment)}`] : []),
    ...columns.flatMap((column) =>
      column.comment ? `COMMENT ON COLUMN ${key}.${id(column.name)} IS ${text(column.comment)}` : [],
    ),
  ]
}

const described = (db) =>
  db.rows(`SELECT oid::regclass::text, relkind, relispopulated, reloptions::text,
      ARRAY(SELECT (attname, format_type(atttypid, atttypmod))::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum) AS columns,
      ARRAY(SELECT definition FROM pg_index, pg_get_indexdef(indexrelid) definition WHERE indrelid = c.oid AND definition NOT LIKE '%fillfactor%' ORDER BY 1) AS indexes
    FROM pg_class c WHERE relkind IN ('v', 'm') AND oid >= 16384 ORDER BY 1`)

/** Source text that assigns each view's row, as TypeORM reads it, to its class. The compiler is then the judge of the types. */
const ROWS_AS_SOURCE = `async (source) => {
  const literal = (value) => value instanceof Date ? 'new Date()' : Buffer.isBuffer(value) ? 'Buffer.alloc(0)'
    : value?.shiftLeft ? 'null as unknown as import("pgviews-typeorm").Bits' : Array.isArray(value) ? '[' + value.map(literal) + ']'
    : JSON.stringify(value && typeof value === 'object' ? { ...value } : value)
  const lines = []
  for (const { target, name, schema = '', tableName, columns } of source.entityMetadatas) {
    // TypeORM itself cannot query every name.
    if (/["\\n\\\\]|__proto__|constructor/.test(schema + tableName + columns.map((column) => column.databaseName))) continue
    const rows = await source.manager.find(target).catch((error) => (error.code === '55000' ? [] : Promise.reject(error)))
    for (const row of rows) lines.push('export const row' + lines.length + ': views.' + name + ' = {' + columns.map(({ propertyName }) => propertyName + ': ' + literal(row[propertyName])) + '}')
  }
  return lines
}`

describe('random views with awkward names, types and indexes', () => {
  it('get classes that compile, pass check, have the types of their rows, and make the same views anew', async function () {
    this.timeout(120_000 + COUNT * 500)
    const sampled = fc
      .sample(randomView, { seed: SEED, numRuns: COUNT })
      .filter(({ name }) => name.trim() !== '')
    const views = [...new Map(sampled.map((view) => [keyOf(view), view])).values()]
    const db = await createDatabase([BASE, ...views.flatMap(statementsFor)].join(';\n'))
    const project = adoptingProject(db)
    const before = fs.readdirSync(project.folder)

    const results = await project.json('generate')
    expect(results.filter(({ status }) => status === 'GENERATED')).to.have.length(views.length)
    expect(fs.readdirSync(project.folder)).to.have.members([...before, 'src'])
    const files = fs.readdirSync(path.join(project.folder, 'src'), { recursive: true })
    expect(new Set(files.map((file) => file.toLowerCase())).size).to.equal(views.length + 2)
    await project.compile()
    expect((await project.json('check')).map(({ status }) => status)).to.deep.equal(views.map(() => 'EXISTS'))

    const rows = await project.evaluate(ROWS_AS_SOURCE)
    expect(rows.length).to.be.above(COUNT / 10)
    project.write({ 'src/rows.ts': ["import type * as views from './views'", ...rows].join('\n') })
    await project.compile()

    const fresh = await createDatabase(BASE)
    await project.evaluate("(source) => require('pgviews-typeorm').pgViews(source).sync()", {
      URL: fresh.url,
    })
    expect(await described(fresh)).to.deep.equal(await described(db))
    for (const view of views.filter(({ kind }) => kind !== 'empty')) {
      const row = `SELECT ROW(v.*)::text FROM ${keyOf(view)} v`
      expect(await fresh.column(row), keyOf(view)).to.deep.equal(await db.column(row))
    }
  })
})
