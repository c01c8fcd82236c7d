import { expect } from 'chai'
import { catalogState, oid } from '../../support/catalog'
import { failure } from '../../support/failure'
import { configFile, createProject } from '../../support/project'
import { createGate, deploy, handle, itemDatabase, matview, statuses, until, view } from '../../support/views'

describe('races and faults', () => {
  let db, gate
  const SLOW = 'SELECT id FROM item WHERE gate()'
  const declare = (sql = SLOW) => [matview('a', sql, { concurrentIndex: 'id' }), view('b', 'TABLE a')]
  const project = (sql, more?) =>
    createProject({
      'ormconfig.js': configFile(
        db.url,
        { a: { sql, materialized: true, concurrentIndex: 'id' }, b: { sql: 'TABLE a' } },
        more,
      ),
    })
  const waiting = (type) =>
    db.column(
      'SELECT pid FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE NOT granted AND locktype = $1 AND datname = $2',
      [type, db.name],
    )

  beforeEach(async () => {
    db = await itemDatabase()
    gate = await createGate(db)
  })

  it('lets one of ten processes do the work, and nine wait past their timeouts and find it done', async () => {
    const { cli } = project(SLOW, `extra: { options: '-c default_transaction_isolation=serializable' }`)
    await gate.close()
    const runs = Array.from({ length: 10 }, () => cli('sync', '--json', '--lock-timeout', '1ms'))
    await until(async () => (await waiting('advisory')).length === 10)
    await gate.open()
    const outcomes = (await Promise.all(runs)).map(
      ({ code, stdout }) => `${code} ${JSON.parse(stdout)[0].status}`,
    )
    expect(outcomes.sort()).to.deep.equal(['0 CREATED', ...Array(9).fill('0 EXISTS')])
  })

  for (const mode of [{}, { concurrently: true }, { swap: true }]) {
    it(`takes turns between a sync and a refresh ${JSON.stringify(mode)}`, async () => {
      await deploy(db, declare())
      const old = await handle(db, declare())
      await gate.close()
      const refresh = old.refresh('a', mode)
      await gate.reached()
      if (Object.keys(mode).length > 0)
        expect(statuses(await old.sync())).to.deep.equal({ a: 'EXISTS', b: 'EXISTS' })
      const sync = deploy(db, declare(`${SLOW} AND id = 1`), { lockTimeout: 300 })
      await until(async () => (await waiting('advisory')).length === 2)
      const later = old.refresh('a', mode)
      await gate.open()
      await Promise.all([refresh, sync, later])
      expect(await db.column('TABLE b')).to.deep.equal([1])
    })
  }

  it('plans, reports and syncs while swaps go on', async () => {
    const entities = [...declare(), matview('c', 'TABLE b')]
    const [swapper, watcher] = [await handle(db, entities), await handle(db, entities)]
    await swapper.sync()
    let swapping = true
    const seen = new Set()
    const watch = async (look) => {
      while (swapping)
        for (const result of await look())
          seen.add(result.status ?? `${result.name} ${result.indexes.length} ${result.size > 0}`)
    }
    const swap = async () => {
      for (let round = 0; round < 25; round++) await swapper.refresh('a', { swap: true })
    }
    await Promise.all([
      swap().finally(() => (swapping = false)),
      watch(() => watcher.plan()),
      watch(() => watcher.status()),
      watch(() => watcher.sync()),
    ])
    expect([...seen].sort()).to.deep.equal(['EXISTS', 'a 1 true', 'b 0 false', 'c 0 true'])
  })

  /** Stops a rebuild in its build, or in its swap once the old view is gone, and gives its backend. */
  const STOPS = {
    build: () => gate.close(),
    async swap() {
      await db.rows(`CREATE FUNCTION stop() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN PERFORM gate(); END';
        CREATE EVENT TRIGGER stop ON ddl_command_end WHEN TAG IN ('DROP MATERIALIZED VIEW') EXECUTE FUNCTION stop()`)
      await gate.close()
    },
  }

  for (const [phase, stop] of Object.entries(STOPS)) {
    const sql = phase === 'build' ? SLOW : 'SELECT id FROM item'

    it(`leaves the old view and no debris when the process is killed during the ${phase}`, async () => {
      await deploy(db, declare(sql))
      const before = await catalogState(db)
      await stop()
      const { child } = project(sql).launch('pgviews-typeorm', 'sync', '--rebuild')
      await gate.reached()
      child.kill('SIGKILL')
      await until(async () => (await gate.waiting()).length === 0)
      expect([await catalogState(db), await db.column('TABLE b')]).to.deep.equal([before, [1, 2, 3]])
    })

    it(`leaves the old view and a working data source when the connection is cut during the ${phase}`, async () => {
      const views = await handle(db, declare(sql), { poolSize: 1 })
      await views.sync()
      const [before, old] = [await catalogState(db), await oid(db, 'a')]
      await stop()
      const swap = failure(views.refresh('a', { swap: true }), 'CONNECTION_FAILED')
      await db.rows('SELECT pg_terminate_backend($1)', [await gate.reached()])
      await swap
      expect(await catalogState(db)).to.deep.equal(before)
      await gate.open()
      await views.refresh('a', { swap: true })
      expect(await oid(db, 'a')).to.not.equal(old)
    })
  }

  it("honours the connection's statement_timeout in a build", async () => {
    const views = await handle(db, declare(), { extra: { options: '-c statement_timeout=1000' } })
    await gate.close()
    expect((await failure(views.sync(), 'CANCELLED')).message).to.contain('filling public.a')
  })
})
