import { expect } from 'chai'
import fs from 'node:fs'
import { belongings, columnsOf, viewNames } from '../support/catalog'
import { createDatabase } from '../support/database'
import { configFile, createProject } from '../support/project'

describe("TypeORM's stock command line", () => {
  let db, project, generated
  const VIEWS = {
    open: { sql: "SELECT id, total, state FROM ticket WHERE state <> 'closed'" },
    stored: { sql: 'TABLE open', materialized: true, concurrentIndex: 'id' },
  }
  const typeorm = (...args) => project.run('typeorm', ...args, '-d', 'ormconfig.js')
  const succeed = async (...args) => {
    const { code, output } = await typeorm(...args)
    expect(code, output).to.equal(0)
    return output
  }
  const declare = (changes) => {
    const columns = {
      id: { type: 'int', primary: true },
      total: { type: 'int' },
      state: { type: 'enum', enum: ['new', 'spam', 'closed'] },
      ...changes,
    }
    const entities = `entities: [...views, new EntitySchema({ name: 'ticket', columns: ${JSON.stringify(columns)} })]`
    project.write({
      'ormconfig.js': configFile(
        db.url,
        VIEWS,
        `${entities}, migrations: ['migrations/*.js'], subscribers: [PgViewsSubscriber]`,
      ),
    })
  }
  const generate = (changes) => {
    declare(changes)
    return succeed(
      'migration:generate',
      'migrations/step',
      '--outputJs',
      '--timestamp',
      String(1700000000000 + ++generated),
    )
  }

  beforeEach(async () => {
    db = await createDatabase()
    project = createProject({})
    generated = 0
    await generate({})
    await succeed('migration:run')
    await db.rows("INSERT INTO ticket VALUES (1, 10, 'new'), (2, 20, 'closed')")
  })

  it('creates the views with migration:run alone, or schema:sync, and generates nothing for them', async () => {
    expect(await viewNames(db)).to.deep.equal(['open', 'stored'])
    expect(fs.readFileSync(`${project.folder}/migrations/1700000000001-step.js`, 'utf8')).to.not.match(
      /view|stored/i,
    )
    expect(await succeed('schema:log')).to.contain('up to date')
    await db.rows('DROP VIEW open CASCADE')
    await succeed('migration:run', '--fake')
    expect(await viewNames(db)).to.deep.equal([])
    await succeed('schema:sync')
    expect(await viewNames(db)).to.deep.equal(['open', 'stored'])
  })

  for (const mode of ['all', 'each', 'none']) {
    it(`runs and reverts a generated change to an enum under views, in mode ${mode}`, async () => {
      await db.rows(`CREATE VIEW analysis AS SELECT id FROM stored WHERE state = 'new';
        CREATE INDEX by_hand ON stored (id) WHERE state = 'new'; GRANT SELECT ON stored, analysis TO PUBLIC`)
      const before = [await belongings(db, 'stored'), await belongings(db, 'analysis')]
      await generate({ state: { type: 'enum', enum: ['closed', 'new'] } })
      await succeed('migration:run', '-t', mode)
      expect(await db.value('SELECT enum_range(state)::text FROM stored')).to.equal('{closed,new}')
      await succeed('migration:revert', '-t', mode)
      expect(await db.value('SELECT enum_range(state)::text FROM stored')).to.equal('{new,spam,closed}')
      expect([await belongings(db, 'stored'), await belongings(db, 'analysis')]).to.deep.equal(before)
      expect(await db.column('TABLE analysis')).to.deep.equal([1])
    })
  }

  it('replays on a new database the history that was generated for a @ViewEntity', async () => {
    const history = createProject({})
    const release = (url, decorator, type, subscribers = '') =>
      history.write({
        'ormconfig.js': `
      const { DataSource, EntitySchema, ViewEntity } = require('typeorm')
      const { PgView, PgViewsSubscriber } = require('pgviews-typeorm')
      class Stock {}
      ${decorator}({ expression: 'SELECT id, amount::${type} FROM part' })(Stock)
      const Part = new EntitySchema({ name: 'part', columns: { id: { type: 'int', primary: true }, amount: { type: '${type}', nullable: true } } })
      module.exports = new DataSource({ type: 'postgres', url: '${url}', entities: [Part, Stock], migrations: ['migrations/*.js'], subscribers: [${subscribers}] })`,
      })
    project = history
    const { url } = await createDatabase()
    history.write({
      'migrations/seed.js':
        "exports.Seed = class Seed1700000000015 { up = (runner) => runner.query('INSERT INTO part VALUES (1, 5)') }",
    })
    for (const [type, timestamp] of [
      ['int', '1700000000010'],
      ['bigint', '1700000000020'],
    ]) {
      release(url, 'ViewEntity', type)
      await succeed('migration:generate', 'migrations/step', '--outputJs', '--timestamp', timestamp)
      await succeed('migration:run')
    }

    for (const [mode, subscribers] of [
      ['all', ''],
      ['all', 'PgViewsSubscriber'],
      ['each', 'PgViewsSubscriber'],
      ['none', 'PgViewsSubscriber'],
    ]) {
      const fresh = await createDatabase()
      release(fresh.url, 'PgView', 'bigint', subscribers)
      await succeed('migration:run', '-t', mode)
      expect(await columnsOf(fresh, 'stock')).to.deep.equal(['id integer', 'amount bigint'])
    }
  })

  it('refuses the generated change from int to bigint in every mode, and keeps the values', async () => {
    await generate({ total: { type: 'bigint' } })
    for (const mode of ['all', 'each', 'none']) {
      const { code, output } = await typeorm('migration:run', '-t', mode)
      expect(code).to.equal(1)
      expect(output).to.contain('WOULD_LOSE_DATA').and.contain('ALTER COLUMN "total" TYPE bigint')
      expect(await db.column('SELECT total FROM ticket')).to.deep.equal([10, 20])
      expect(await columnsOf(db, 'stored')).to.include('total integer')
    }
  })
})
