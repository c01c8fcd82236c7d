import { expect } from 'chai'
import fc from 'fast-check'
import { pgViews } from 'pgviews-typeorm'
import { belongings, debris } from '../support/catalog'
import { cleanUp, createDatabase } from '../support/database'
import { parts } from '../support/incremental'
import { classesFor, edited, FAULT_INJECTOR, migrationSql, SCHEMA, sequence } from '../support/model'
import { deploy, migration, migrator } from '../support/views'

const SEQUENCES = Math.ceil(Number(process.env.PGVIEWS_MODEL_RUNS ?? 4) / 4)
const SEED = Number(process.env.PGVIEWS_MODEL_SEED ?? 1)
const WRITE = 'UPDATE t0 SET amount = amount + 1 WHERE id = 3; UPDATE t1 SET amount = amount + 2 WHERE id > 4'

const declare = (nodes) => classesFor(nodes, { incremental: true })
const asPlain = (nodes) => classesFor(nodes.map((node) => ({ ...node, materialized: false })))

/** The oracle is a second database, whose views are all plain. */
async function verify(db, reference, nodes, granted) {
  const dataSource = await db.open({ entities: declare(nodes) })
  const views = pgViews(dataSource)
  expect((await views.plan()).filter(({ status }) => status !== 'EXISTS')).to.deep.equal([])
  await views.refresh()
  await Promise.all([db.rows(WRITE), reference.rows(WRITE)])
  const modes = (await views.refresh()).map(({ mode }) => mode)
  expect(modes).not.to.include('full')
  await dataSource.destroy()

  await deploy(reference, asPlain(nodes))
  for (const name of nodes.map((_, position) => `v${position}`))
    expect(await db.rows(`TABLE ${name} ORDER BY id`), name).to.deep.equal(
      await reference.rows(`TABLE ${name} ORDER BY id`),
    )
  await deploy(reference, [], { prune: true })
  expect((await belongings(db, 'v0')).grants).to.deep.equal(granted)
  const count = modes.filter((mode) => mode === 'incremental').length
  expect((await parts(db)).filter((name) => /^pgviews_(rows|query)/.test(name))).to.have.length(2 * count)
  expect(await debris(db)).to.deep.equal([])
  return count
}

describe('random edits, migrations and failures among incremental views', () => {
  it('leave each exact and by key, with its grants, and nothing else', async function () {
    this.timeout(SEQUENCES * 60_000)
    let checked = 0
    await fc.assert(
      fc.asyncProperty(sequence, async ({ nodes, actions }) => {
        const db = await createDatabase(`${SCHEMA} ${FAULT_INJECTOR}`)
        const [reference, migrations] = [await createDatabase(SCHEMA), []]
        await deploy(db, declare(nodes))
        await db.rows('GRANT SELECT ON v0 TO PUBLIC')
        const { grants } = await belongings(db, 'v0')
        for (const [action, failAt] of actions.filter(([{ kind }]) =>
          ['add', 'edit', 'migrate'].includes(kind),
        )) {
          nodes = action.kind === 'add' ? [...nodes, action.node] : edited(nodes, action.edits)
          const sql = action.kind === 'migrate' ? migrationSql(action) : 'SELECT'
          migrations.push(migration(sql))
          const dataSource = await migrator(db, declare(nodes), migrations)
          const run = () => dataSource.runMigrations({ transaction: action.transaction })
          await db.rows('SELECT fail_at($1)', [failAt * 3])
          const error = await run().then(
            () => undefined,
            (thrown) => thrown,
          )
          await db.rows('SELECT fail_at(0)')
          if (error && !error.message.includes('injected')) throw error
          if (error) await run()
          await Promise.all([dataSource.destroy(), reference.rows(sql)])
          checked += await verify(db, reference, nodes, grants)
        }
        await deploy(db, [], { prune: true })
        expect(await parts(db)).to.deep.equal([])
        await cleanUp()
      }),
      { seed: SEED, numRuns: SEQUENCES, endOnFailure: true, includeErrorInReport: true },
    )
    expect(checked).to.be.above(SEQUENCES)
  })
})
