import { expect } from 'chai'
import fc from 'fast-check'
import { getMetadataArgsStorage } from 'typeorm'
import { pgViews } from 'pgviews-typeorm'
import { belongings, catalogState, columnsOf, debris, indexesOf, viewNames } from '../support/catalog'
import { cleanUp, createDatabase } from '../support/database'
import { classesFor, edited, FAULT_INJECTOR, migrationSql, SCHEMA, sequence } from '../support/model'
import { deploy, migration, migrator } from '../support/views'

const SEQUENCES = Number(process.env.PGVIEWS_MODEL_RUNS ?? 4)
const SEED = Number(process.env.PGVIEWS_MODEL_SEED ?? 1)

/**
 * What the declared views are, leaving out hand-made indexes. An edit to a plain view leaves a
 * materialized one above it with its old rows, so after edits they are compared after a `refresh`.
 */
async function contents(db, nodes, refresh) {
  const views = {}
  for (const [position, { materialized }] of nodes.entries()) {
    const name = `v${position}`
    const populated = await db.value('SELECT relispopulated FROM pg_class WHERE oid = $1::regclass', [name])
    if (materialized && refresh) await db.rows(`REFRESH MATERIALIZED VIEW ${name}`)
    const indexes = Object.entries(await indexesOf(db, name)).filter(([index]) => !index.startsWith('hand'))
    views[name] = {
      populated,
      kind: await db.value('SELECT relkind FROM pg_class WHERE oid = $1::regclass', [name]),
      columns: await columnsOf(db, name),
      indexes: indexes.map(([, definition]) => definition.split(' WHERE ')[0]).sort(),
      rows: await db.rows(`TABLE ${name} ORDER BY id`),
    }
  }
  return views
}

async function access(db) {
  const entries = []
  for (const name of await viewNames(db)) {
    const { owner, grants, column_grants } = await belongings(db, name)
    const handMade = Object.keys(await indexesOf(db, name)).filter((index) => index.startsWith('hand'))
    entries.push([name, { owner, grants, column_grants, handMade: handMade.sort() }])
  }
  return Object.fromEntries(entries)
}

/** A sync may take a short cut, and a plan never does. `beforeSync` runs between the two. */
async function syncAsPlanned(dataSource, beforeSync = async () => {}) {
  const views = pgViews(dataSource)
  const planned = await views.plan({ force: true })
  await beforeSync()
  const results = await views.sync({ force: true })
  expect(results).to.deep.equal(planned)
  await dataSource.destroy()
  return results
}

class World {
  migrations = []
  decorations = 0

  /** `reference` gets the same tables, and its views anew after each step. */
  constructor(
    public db,
    public reference,
    public role,
    public nodes,
  ) {}

  async decorate(action) {
    const position = action.at % this.nodes.length
    const [target, name] = [`v${position}`, `hand${++this.decorations}`]
    const sql = {
      grant: `GRANT SELECT ON ${target} TO ${this.role} WITH GRANT OPTION`,
      'column grant': `GRANT UPDATE (amount) ON ${target} TO PUBLIC`,
      index: this.nodes[position].materialized ? `CREATE INDEX ${name} ON ${target} (amount DESC)` : '',
      view: `CREATE VIEW ${name} AS SELECT id, amount FROM ${target}; GRANT SELECT ON ${name} TO PUBLIC`,
      matview: `CREATE MATERIALIZED VIEW ${name} AS SELECT sum(amount) FROM ${target}`,
    }[action.with]
    await this.db.rows(sql)
  }

  /** Changes by hand what a sync is to put right. */
  async meddle({ at, how }) {
    const { db, reference, nodes } = this
    const name = `v${at % nodes.length}`
    const { materialized } = nodes[at % nodes.length]
    const kind = materialized ? 'MATERIALIZED VIEW' : 'VIEW'
    const definition = await db.value("SELECT rtrim(pg_get_viewdef($1::regclass), ';')", [name])
    const [index] = Object.keys(await indexesOf(db, name)).filter((one) => !one.startsWith('hand'))
    const isBare =
      (
        await db.column(
          "SELECT FROM pg_depend WHERE refobjid = $1::regclass AND deptype = 'n' AND objid NOT IN (SELECT oid FROM pg_rewrite WHERE ev_class = refobjid)",
          [name],
        )
      ).length === 0
    const sql = {
      edit:
        !materialized &&
        `CREATE OR REPLACE VIEW ${name} AS SELECT * FROM (${definition}) edited WHERE id < 100`,
      drop: isBare && `DROP ${kind} ${name}`,
      'drop index': index && `DROP INDEX ${index}`,
      'rename column': isBare && !materialized && `ALTER VIEW ${name} RENAME tag TO label`,
      empty: materialized && `REFRESH ${kind} ${name} WITH NO DATA`,
      'add column': 'ALTER TABLE t0 ADD IF NOT EXISTS extra int DEFAULT 7',
    }[how]
    if (sql) await db.rows(sql)
    if (how === 'add column') await reference.rows(sql)
    const granted = await access(db)
    await syncAsPlanned(await migrator(db, classesFor(nodes), this.migrations))
    await this.verify(granted, false)
    return sql ? 'meddled' : 'left alone'
  }

  async perform(action, nodes, dataSource, arm) {
    if (['edit', 'add'].includes(action.kind)) return syncAsPlanned(dataSource, arm)
    await arm()
    if (action.kind === 'migrate') return dataSource.runMigrations({ transaction: action.transaction })
    const stored = nodes.flatMap(({ materialized }, position) => (materialized ? `v${position}` : []))
    return pgViews(dataSource).refresh(stored.length > 0 ? stored[action.at % stored.length] : [], {
      swap: true,
    })
  }

  /** Gives what became of the action. */
  async step(action, failAt) {
    const { db, reference } = this
    if (action.kind === 'decorate') return this.decorate(action).then(() => 'decorated')
    if (action.kind === 'meddle') return this.meddle(action)
    const nodes = action.kind === 'add' ? [...this.nodes, action.node] : edited(this.nodes, action.edits)
    const migrations =
      action.kind === 'migrate' ? [...this.migrations, migration(migrationSql(action))] : this.migrations
    const dataSource = await migrator(db, classesFor(nodes), migrations)
    const [before, granted] = [await catalogState(db), await access(db)]

    const arm = () => db.rows('SELECT fail_at($1)', [failAt])
    const error = await this.perform(action, nodes, dataSource, arm).then(
      () => undefined,
      (thrown) => thrown,
    )
    await db.rows('SELECT fail_at(0)')
    if (dataSource.isInitialized) await dataSource.destroy()
    const migrated = (await db.value('SELECT count(*)::int FROM migrations')) > this.migrations.length
    if (migrated) {
      this.migrations = migrations
      await reference.rows(migrationSql(action))
    }

    // The one refusal that this model can earn: a hand-made index on a view that turns plain.
    const refused = error?.code === 'WOULD_LOSE_OBJECT' && error.message.includes('the index hand')
    if (error && !refused && !error.message.includes('injected')) throw error
    if (error && !migrated) expect(await catalogState(db)).to.deep.equal(before)
    // A failed sync leaves its migrations applied. The release before is then deployed again.
    if (error && migrated) await deploy(db, classesFor(this.nodes), { force: true, prune: true })
    if (!error) this.nodes = nodes
    await this.verify(granted, action.edits?.length > 0)
    return error ? (refused ? 'refused' : 'failed') : action.kind
  }

  async verify(granted, edited) {
    const { db, reference, nodes } = this
    expect(await access(db)).to.deep.include(granted)
    expect(await debris(db)).to.deep.equal([])
    const state = await catalogState(db)
    const results = await syncAsPlanned(await db.open({ entities: classesFor(nodes) }))
    expect(new Set(results.map(({ status }) => status))).to.deep.equal(new Set(['EXISTS']))
    expect(await catalogState(db)).to.deep.equal(state)

    await deploy(reference, classesFor(nodes))
    expect(await contents(db, nodes, edited)).to.deep.equal(await contents(reference, nodes, false))
    await deploy(reference, [], { prune: true })
  }
}

describe('random sequences of edits, swaps, migrations, changes by hand and failures', () => {
  it('end where a fresh database does, with all grants, or where they began', async function () {
    this.timeout(SEQUENCES * 30_000)
    const outcomes = {}
    await fc.assert(
      fc.asyncProperty(sequence, async ({ nodes, actions }) => {
        const { tables } = getMetadataArgsStorage()
        const known = tables.length
        try {
          const db = await createDatabase(
            `${SCHEMA} CREATE TABLE migrations (id serial, timestamp bigint, name text); ${FAULT_INJECTOR}`,
          )
          const world = new World(db, await createDatabase(SCHEMA), await db.createRole(), nodes)
          await deploy(db, classesFor(nodes))
          await db.rows(
            `GRANT SELECT ON v0, v1 TO ${world.role}; ALTER DEFAULT PRIVILEGES GRANT INSERT ON TABLES TO PUBLIC`,
          )
          for (const [action, failAt] of actions) {
            const outcome = await world.step(action, failAt)
            outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
          }
        } finally {
          // TypeORM never forgets a class, and searches all of them for each data source.
          tables.length = known
          await cleanUp()
        }
      }),
      { seed: SEED, numRuns: SEQUENCES, endOnFailure: true, includeErrorInReport: true },
    )
    console.log(`      ${SEQUENCES} sequences: ${JSON.stringify(outcomes)}`)
    expect(outcomes).to.include.keys('edit', 'add', 'swap', 'migrate', 'meddled', 'failed')
  })
})
