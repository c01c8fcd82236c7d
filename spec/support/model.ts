// A random application: tables, a graph of views on them, and the things that happen to those.
import fc from 'fast-check'
import { matview, view } from './views'

const TYPES = ['int', 'bigint', 'numeric']
const TABLES = ['t0', 't1']

export const SCHEMA = TABLES.map(
  (table) => `CREATE TABLE ${table} (id int PRIMARY KEY, amount int, tag varchar(9));
    INSERT INTO ${table} SELECT n, n * 10, 'x' || n % 3 FROM generate_series(1, 6) n;`,
).join('')

const node = fc.record({
  materialized: fc.boolean(),
  source: fc.nat(),
  second: fc.nat(),
  form: fc.constantFrom('star', 'list', 'reordered', 'join', 'union', 'subquery', 'tagged'),
  least: fc.nat(2),
  indexes: fc.subarray(['amount', 'tag, id', 'lower(tag)']),
})
const action = fc.oneof(
  fc.record({
    kind: fc.constant('edit'),
    edits: fc.array(fc.tuple(fc.nat(), node), { minLength: 1, maxLength: 3 }),
  }),
  fc.record({ kind: fc.constant('add'), node }),
  fc.record({ kind: fc.constant('swap'), at: fc.nat() }),
  fc.record({
    kind: fc.constant('decorate'),
    at: fc.nat(),
    with: fc.constantFrom('grant', 'column grant', 'index', 'view', 'matview'),
  }),
  fc.record({
    kind: fc.constant('meddle'),
    at: fc.nat(),
    how: fc.constantFrom('edit', 'drop', 'drop index', 'rename column', 'empty', 'add column', 'nothing'),
  }),
  fc.record({
    kind: fc.constant('migrate'),
    table: fc.constantFrom(...TABLES),
    change: fc.constantFrom('retype', 'retype in DO', 'add', 'drop', 'replace by CASCADE'),
    type: fc.constantFrom(...TYPES),
    transaction: fc.constantFrom('all', 'each', 'none'),
    edits: fc.array(fc.tuple(fc.nat(), node), { maxLength: 1 }),
  }),
)

/** `failAt`, if not 0, makes the server fail that DDL statement of the action. */
export const sequence = fc.record({
  nodes: fc.array(node, { minLength: 2, maxLength: 6 }),
  actions: fc.array(
    fc.tuple(action, fc.oneof({ weight: 3, arbitrary: fc.constant(0) }, fc.integer({ min: 1, max: 40 }))),
    { minLength: 4, maxLength: 8 },
  ),
})

/** With `incremental`, most materialized views are that, unless they read an ordinary one. */
export function classesFor(nodes, { incremental = false } = {}) {
  const onOrdinary = new Set()
  return nodes.map(({ materialized, source, second, form, least, indexes }, position) => {
    const sources = [...TABLES, ...nodes.slice(0, position).map((_, below) => `v${below}`)]
    const [a, b] = [source, second].map((choice) => sources.at(-1 - (choice % sources.length)))
    const sql = {
      star: `SELECT * FROM ${a} WHERE id > ${least}`,
      list: `SELECT id, amount, tag FROM ${a} WHERE id > ${least}`,
      reordered: `SELECT tag, amount + ${least} AS amount, id FROM public.${a}`,
      join: `SELECT ${a}.id, ${a}.amount + other.amount AS amount, other.tag FROM ${a} JOIN ${b} other USING (id)`,
      union: `SELECT id, amount, tag FROM ${a} WHERE id <= ${least} UNION ALL SELECT id, amount, tag FROM ${b} WHERE id > ${least}`,
      subquery: `WITH kept AS (SELECT id FROM ${b} WHERE id > ${least}) SELECT * FROM ${a} WHERE id IN (TABLE kept)`,
      tagged: `SELECT id, amount, tag FROM ${a} WHERE tag IN ('x0', 'x1', 'x${least}')`,
    }[form]
    const where = form === 'tagged' ? "tag IN ('x0', 'x1')" : undefined
    const readsOrdinary =
      onOrdinary.has(a) || (['join', 'union', 'subquery'].includes(form) && onOrdinary.has(b))
    const isIncremental = incremental && !readsOrdinary && indexes.length < 3
    if (materialized ? !isIncremental : readsOrdinary) onOrdinary.add(`v${position}`)
    const options = {
      ...(isIncremental && { incremental }),
      concurrentIndex: 'id',
      indexes: indexes.map((on) => ({ on, where })),
    }
    return materialized ? matview(`v${position}`, sql, options) : view(`v${position}`, sql)
  })
}

export function edited(nodes, edits = []) {
  return nodes.map(
    (current, position) => edits.find(([at]) => at % nodes.length === position)?.[1] ?? current,
  )
}

export function migrationSql({ table, change, type }) {
  const retype = `ALTER TABLE ${table} ALTER amount TYPE ${type}`
  return {
    retype,
    'retype in DO': `DO $$ BEGIN ${retype}; ALTER TABLE ${table} ALTER tag TYPE varchar(20); END $$`,
    add: `ALTER TABLE ${table} ADD IF NOT EXISTS extra ${type} DEFAULT 7`,
    drop: `ALTER TABLE ${table} DROP IF EXISTS extra`,
    'replace by CASCADE': `ALTER TABLE ${table} ADD next ${type}; UPDATE ${table} SET next = amount;
      ALTER TABLE ${table} DROP amount CASCADE; ALTER TABLE ${table} RENAME next TO amount`,
  }[change]
}

/** An event trigger that raises an I/O error at the n-th DDL statement after `SELECT fail_at(n)`. */
export const FAULT_INJECTOR = `
  CREATE SCHEMA faults; CREATE SEQUENCE faults.countdown MINVALUE -1000000 MAXVALUE 1000 INCREMENT -1 START -1;
  CREATE FUNCTION fail_at(n int) RETURNS bigint RETURN setval('faults.countdown', n);
  CREATE FUNCTION faults.inject() RETURNS event_trigger LANGUAGE plpgsql
    AS $$ BEGIN IF nextval('faults.countdown') = 0 THEN RAISE io_error USING MESSAGE = 'injected'; END IF; END $$;
  CREATE EVENT TRIGGER inject ON ddl_command_end EXECUTE FUNCTION faults.inject();`
