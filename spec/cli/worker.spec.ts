import { expect } from 'chai'
import { older } from '../support/freshness'
import { configFile, createProject } from '../support/project'
import { createGate, itemDatabase, until } from '../support/views'

describe('the commands worker and health', () => {
  let db, gate, project
  beforeEach(async () => {
    db = await itemDatabase()
    gate = await createGate(db)
    const sql = 'SELECT id, 60 / price AS share FROM item WHERE gate()'
    const views = { shares: { sql, materialized: true, concurrentIndex: 'id', maxLag: '1h' } }
    project = createProject({ 'ormconfig.js': configFile(db.url, views) })
    await project.cli('sync')
    await older(db)
  })

  it('report an overdue view and its failures, refresh it, and report it fresh', async () => {
    await db.rows('UPDATE item SET price = 0')
    const worker = project.launch('pgviews-typeorm', 'worker')
    await until(() => worker.output().includes('division by zero'))
    const before = await project.cli('health')
    expect([before.code, before.stderr]).to.deep.equal([
      1,
      'Overdue: public.shares. Check that a worker runs, and what it logs.\n',
    ])
    expect(before.stdout).to.match(/^public.shares +OVERDUE +2h +1h +\S+s +\d+ in a row: .*division by zero/m)

    await db.rows('UPDATE item SET price = 6')
    await until(() => worker.output().includes('concurrently'))
    const after = await project.cli('health', '--json')
    expect(after.code).to.equal(0)
    expect(JSON.parse(after.stdout)[0]).to.include({
      view: 'shares',
      overdue: false,
      failures: 0,
      lastError: null,
    })
    worker.child.kill('SIGTERM')
    const { code, stdout } = await worker.done
    expect([code, await db.column('SELECT DISTINCT share FROM shares')]).to.deep.equal([0, [10]])
    expect(stdout).to.match(/^\d{4}-\S+Z {2}concurrently {2}public.shares {2}\d+ ms\n$/)
  })

  it('print a line of JSON for each refresh, and end at once in the middle of one', async () => {
    const worker = project.launch('pgviews-typeorm', 'worker', '--json', '--jobs', '1')
    await until(() => worker.output().includes('concurrently'))
    await gate.close()
    await older(db)
    await gate.reached()
    worker.child.kill('SIGINT')
    const { code, stdout } = await worker.done
    expect([code, await gate.waiting()]).to.deep.equal([0, []])
    expect(JSON.parse(stdout))
      .to.include({ view: 'shares', mode: 'concurrently' })
      .and.to.have.property('time')
  })
})
