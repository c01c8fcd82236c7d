// Random histories of migrations, over a random graph of declared and hand-made views.
import fc from 'fast-check'
import { incremental } from './incremental'
import { matview, view } from './views'

const TABLES = ['t0', 't1']

export const TABLES_SQL = `
  CREATE TYPE state AS ENUM ('open', 'paid');
  ${TABLES.map(
    (table) => `CREATE TABLE ${table} (id serial PRIMARY KEY, amount int, tag varchar(9), state state);
      INSERT INTO ${table} (amount, tag, state) SELECT n * 10, 'x' || n % 3, 'open' FROM generate_series(1, 4) n;`,
  ).join('')}
  CREATE TABLE email AS SELECT 1 AS id, 'address' AS email, 42 AS count, 'private' AS token;
  CREATE TABLE log (id serial PRIMARY KEY, note text);
  CREATE TABLE seen (id serial PRIMARY KEY, what text);
  CREATE FUNCTION note(text) RETURNS int LANGUAGE sql AS 'INSERT INTO log (note) VALUES ($1) RETURNING id';
  CREATE FUNCTION run(command text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE command; END';
  CREATE FUNCTION has_rows(name text) RETURNS boolean LANGUAGE plpgsql
    AS $$ DECLARE n int; BEGIN EXECUTE format('SELECT count(*) FROM %I', name) INTO n; RETURN n > 0; END $$;`

const node = fc.record({
  declared: fc.oneof({ weight: 2, arbitrary: fc.constant(true) }, fc.constant(false)),
  materialized: fc.boolean(),
  keyed: fc.boolean(),
  source: fc.nat(),
  form: fc.constantFrom('list', 'star', 'filter', 'join', 'open', 'hidden'),
  granted: fc.boolean(),
  indexed: fc.boolean(),
})

/** Each view has the columns of a table. A declared one reads only tables and declared views. */
export function viewsFor(nodes) {
  const views = []
  for (const [position, { source, form, keyed, ...rest }] of nodes.entries()) {
    const sources = [
      ...TABLES,
      ...views.filter(({ declared }) => declared || !rest.declared).map(({ name }) => name),
    ]
    const from = sources.at(-1 - (source % sources.length))
    const sql = {
      list: `SELECT id, amount, tag, state FROM ${from}`,
      star: rest.declared
        ? `SELECT * FROM ${from}`
        : `SELECT id, amount, tag, state FROM ${from} WHERE id > 0`,
      filter: `SELECT id, amount, tag, state FROM ${from} WHERE coalesce(amount, 1) > 0 AND tag <> 'none'`,
      join: `SELECT a.id, b.amount, a.tag, a.state FROM ${from} a LEFT JOIN t1 b ON b.id = a.id AND b.amount >= a.amount`,
      open: `SELECT id, amount, tag, state FROM ${from} WHERE state = 'open'`,
      hidden: `SELECT id, 1 AS amount, 'x'::text AS tag, state FROM ${from} WHERE coalesce(amount, 1) <> 0`,
    }[form]
    // An incremental view cannot follow the changes of an ordinary materialized one.
    const isFollowable = views.find(({ name }) => name === from)?.isFollowable ?? true
    const isIncremental = keyed && rest.declared && rest.materialized && isFollowable
    const own = { isIncremental, isFollowable: isFollowable && (isIncremental || !rest.materialized) }
    views.push({ ...rest, ...own, name: `v${position}`, sql })
  }
  return views
}

export const classesFor = (views) =>
  views
    .filter(({ declared }) => declared)
    .map(({ name, sql, materialized, isIncremental }) =>
      materialized
        ? (isIncremental ? incremental : matview)(name, sql, { concurrentIndex: 'id' })
        : view(name, sql),
    )

/** A hand-made view on columns that are named like their table and like a function, and on the first view. */
export const ALIKE = 'SELECT email.id, email.email, email.count FROM email LEFT JOIN v0 USING (id)'

const alikeColumn = ({ at }) => (at % 2 ? 'email' : 'count')

/** The columns of `email` that the history drops and only then replaces, which loses their values. */
export function recreatedColumns(migrations) {
  const steps = migrations.flat().flatMap((step) => step.steps ?? step)
  return steps
    .filter(
      (step, position) =>
        step.kind === 'replaceAlike' &&
        steps
          .slice(0, position)
          .some((earlier) => earlier.kind === 'dropAlike' && alikeColumn(earlier) === alikeColumn(step)),
    )
    .map(alikeColumn)
}

const kindOf = ({ materialized }) => (materialized ? 'MATERIALIZED VIEW' : 'VIEW')
const create = (target) => `CREATE ${kindOf(target)} ${target.name} AS ${target.sql}`

/** What is made by hand once the declared views are there. */
export const handiwork = (views, role, hasAlike) =>
  views
    .flatMap((target) => [
      !target.declared && create(target),
      target.granted && `GRANT SELECT, UPDATE (id) ON ${target.name} TO ${role}`,
      target.granted &&
        `COMMENT ON ${target.isIncremental ? 'VIEW' : kindOf(target)} ${target.name} IS 'kept'`,
      target.indexed &&
        target.materialized &&
        !target.isIncremental &&
        `CREATE INDEX ${target.name}_open ON ${target.name} (amount) WHERE state = 'open'`,
    ])
    .filter(Boolean)
    .concat(hasAlike ? `CREATE VIEW alike AS ${ALIKE}` : [])
    .join(';')

const simpleStep = fc.record({
  kind: fc.constantFrom(
    ...`retype retype retype enum renameColumn renameTable replaceColumn replaceTable addColumn dropColumn dropView remakeView
      dropAlike replaceAlike refresh index insert update call grant revoke revoke revokeAll grantAll revokeListed lookUp read read`.split(
      /\s+/,
    ),
  ),
  table: fc.constantFrom(...TABLES),
  at: fc.nat(),
  change: fc.constantFrom(
    'amount TYPE int',
    'amount TYPE bigint',
    'amount TYPE numeric(9, 2)',
    'tag TYPE text',
    'tag TYPE varchar(20)',
  ),
  via: fc.constantFrom('sql', 'sql', 'script', 'do', 'function'),
  cascade: fc.boolean(),
})
const step = fc.oneof(
  { weight: 6, arbitrary: simpleStep },
  fc.record({
    kind: fc.constant('nested'),
    steps: fc.array(simpleStep, { minLength: 1, maxLength: 2 }),
    end: fc.constantFrom('commit', 'throw', 'error'),
  }),
)

export const history = fc.record({
  nodes: fc.array(node, { minLength: 1, maxLength: 4 }),
  migrations: fc.array(fc.array(step, { minLength: 1, maxLength: 4 }), { minLength: 2, maxLength: 3 }),
  transaction: fc.constantFrom('all', 'each', 'none'),
  hasAlike: fc.boolean(),
})

/** `effect` goes with each query. By default it shows in rows and a sequence if that is sent twice. */
async function send(runner, statements, via, effect = `note('${via}')`) {
  const all = [statements].flat()
  if (via === 'script') return runner.query(`SELECT ${effect}; ${all.join('; ')}`)
  for (const sql of all) {
    if (via === 'do') await runner.query(`DO $do$ BEGIN ${sql}; PERFORM ${effect}; END $do$`)
    else await (via === 'function' ? runner.query(`SELECT run($1), ${effect}`, [sql]) : runner.query(sql))
  }
}

/** Carries out a step. One that concerns a view first looks whether that is there. */
export async function perform(runner, step, views, role) {
  const { kind, table, change } = step
  const [target, cascade] = [views[(step.at ?? 0) % views.length], step.cascade ? 'CASCADE' : '']
  // An incremental view is a materialized one only to statements at the top level.
  const isByKind = target.isIncremental && ['dropView', 'remakeView', 'refresh', 'index'].includes(kind)
  const via = isByKind && step.via !== 'script' ? 'sql' : step.via
  const alike = alikeColumn(step)
  const query = (...args) => runner.query(...args)
  // Whether these run depends on whether a dropped view has come back.
  const isConditional = ['grant', 'revoke', 'remakeView', 'refresh', 'index'].includes(kind)
  const run = (statements) => send(runner, statements, via, isConditional ? '1' : undefined)
  const onView = async (work) => {
    const [{ there }] = await query('SELECT to_regclass($1) IS NOT NULL AS there', [target.name])
    if (there) await work()
  }
  const listed = async () =>
    (
      await query(`SELECT table_name::text AS name FROM information_schema.views WHERE table_schema = 'public'
        UNION SELECT matviewname::text FROM pg_matviews ORDER BY 1`)
    ).flatMap(({ name }) => (/^pgviews_(query|rows)/.test(name) ? [] : name))

  // Halfway through these, the views do not fit. Without a transaction, that would be for a hand-made one to refuse.
  const atOnce = (statements) =>
    runner.isTransactionActive ? run(statements) : runner.manager.transaction(() => run(statements))
  const actions = {
    retype: () => run(`ALTER TABLE ${table} ALTER ${change}`),
    enum: () =>
      send(
        runner,
        [
          'ALTER TYPE state RENAME TO state_old',
          `CREATE TYPE state AS ENUM (${step.cascade ? "'paid', 'open'" : "'open', 'paid', 'lost'"})`,
          ...TABLES.map((each) => `ALTER TABLE ${each} ALTER state TYPE state USING state::text::state`),
          `DROP TYPE state_old ${step.at % 4 ? '' : 'CASCADE'}`,
        ],
        via === 'script' ? via : 'sql',
      ),
    renameColumn: () =>
      atOnce([
        `ALTER TABLE ${table} RENAME amount TO cents`,
        `ALTER TABLE ${table} ALTER cents TYPE bigint`,
        `ALTER TABLE ${table} RENAME cents TO amount`,
      ]),
    renameTable: () =>
      atOnce([
        `ALTER TABLE ${table} RENAME TO away`,
        `ALTER TABLE away ALTER ${change}`,
        `ALTER TABLE away RENAME TO ${table}`,
      ]),
    replaceColumn: () =>
      atOnce([
        `ALTER TABLE ${table} ADD next bigint`,
        `UPDATE ${table} SET next = amount`,
        `ALTER TABLE ${table} DROP amount ${cascade}`,
        `ALTER TABLE ${table} RENAME next TO amount`,
      ]),
    replaceTable: () =>
      atOnce([
        `CREATE TABLE next (LIKE ${table} INCLUDING DEFAULTS)`,
        `INSERT INTO next TABLE ${table}`,
        `ALTER SEQUENCE ${table}_id_seq OWNED BY next.id`,
        `DROP TABLE ${table} ${cascade}`,
        `ALTER TABLE next RENAME TO ${table}`,
      ]),
    dropAlike: () => run(`ALTER TABLE email DROP IF EXISTS ${alike} ${cascade}`),
    replaceAlike: () =>
      atOnce([
        `ALTER TABLE email ADD next ${alike === 'email' ? "text DEFAULT 'address'" : 'int DEFAULT 42'}`,
        `ALTER TABLE email DROP IF EXISTS ${alike} ${cascade}`,
        `ALTER TABLE email RENAME next TO ${alike}`,
      ]),
    refresh: () => onView(() => target.materialized && run(`REFRESH MATERIALIZED VIEW ${target.name}`)),
    index: () =>
      onView(
        () =>
          target.materialized &&
          run(`CREATE INDEX IF NOT EXISTS by_tag_${target.name} ON ${target.name} (tag)`),
      ),
    addColumn: () => run(`ALTER TABLE ${table} ADD IF NOT EXISTS extra int DEFAULT 7`),
    dropColumn: () => run(`ALTER TABLE ${table} DROP IF EXISTS extra`),
    dropView: () => run(`DROP ${kindOf(target)} IF EXISTS ${target.name} CASCADE`),
    remakeView: () =>
      onView(() => atOnce([`DROP ${kindOf(target)} ${target.name} ${cascade}`, create(target)])),
    insert: () => run(`INSERT INTO ${table} (amount, tag, state) VALUES (5, 'new', 'open')`),
    update: () => query(`UPDATE ${table} SET amount = amount + $1`, [step.at % 5]),
    call: () => query('SELECT note($1)', [table]),
    grant: () => onView(() => run(`GRANT SELECT, INSERT ON ${target.name} TO ${role}`)),
    revoke: () => onView(() => run(`REVOKE ALL ON ${target.name} FROM ${role}`)),
    grantAll: () => run(`GRANT DELETE ON ALL TABLES IN SCHEMA public TO ${role}`),
    revokeAll: () => run(`REVOKE SELECT ON ALL TABLES IN SCHEMA public FROM ${role}`),
    async revokeListed() {
      for (const name of await listed()) await query(`REVOKE UPDATE ON ${name} FROM ${role}`)
    },
    lookUp: async () =>
      query('INSERT INTO seen (what) VALUES ($1)', [
        // hasTable() finds plain views only, which an incremental view is not while it has stepped aside.
        `${await listed()} ${target.isIncremental || (await runner.hasTable(target.name))}`,
      ]),
    read: () =>
      onView(async () => {
        const [{ found }] = await (via === 'function'
          ? query('SELECT has_rows($1) AS found', [target.name])
          : query(`SELECT count(*) > 0 AS found FROM ${via === 'do' ? 't0, ' : ''}${target.name}`))
        await query('INSERT INTO seen (what) VALUES ($1)', [`${target.name} ${found}`])
      }),
    async nested() {
      const failure = await runner.manager
        .transaction(async () => {
          for (const inner of step.steps) await perform(runner, inner, views, role)
          if (step.end === 'error') await query("SELECT 'undo'::int")
          if (step.end === 'throw') throw new Error('undo')
        })
        .catch((error) => error)
      if (failure && !/undo/.test(failure.message)) throw failure
    },
  }
  await actions[kind]()
}
