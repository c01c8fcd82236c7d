import { expect } from 'chai'
import { catalogState } from '../support/catalog'
import { RETYPE, SIZES } from '../support/migrating'
import { configFile, createProject } from '../support/project'
import { itemDatabase, until } from '../support/views'

const WRITE = "INSERT INTO item VALUES (4, 'screw', 40)"
/** Each row that this query computes takes a value of a sequence, which no rollback undoes. */
const STORED = { sql: "SELECT id, price, nextval('runs') AS run FROM item", materialized: true }
const VIEWS = { stored: STORED, listed: { sql: 'SELECT id, name FROM item' } }

describe('rehearse', () => {
  let db, project
  const stepName = (position) => `Step${1700000000001 + position}`

  /** Each migration is a list of steps: SQL, or a function whose source goes into the project. */
  function release(migrations, views = VIEWS, more = 'subscribers: [PgViewsSubscriber]') {
    const stepOf = (step) =>
      typeof step === 'string' ? `runner.query(${JSON.stringify(step)})` : `(${step})(runner)`
    const classes = migrations.map(
      (steps, position) =>
        `class ${stepName(position)} { async up(runner) { ${steps.map((step) => `await ${stepOf(step)}`).join(';')} } }`,
    )
    project.write({ 'ormconfig.js': configFile(db.url, views, `migrations: [${classes}], ${more}`) })
  }
  const everything = async () => [
    await catalogState(db),
    await db.rows('TABLE item'),
    await db.value("SELECT to_regclass('migrations')"),
  ]
  const runs = () => db.value('SELECT last_value FROM runs')

  /** Runs the command, which must leave all as it was. */
  async function rehearse(...flags) {
    const before = await everything()
    const result = await project.cli('rehearse', ...flags)
    expect(await everything()).to.deep.equal(before)
    return result
  }
  async function report(verdict, ...flags) {
    const { code, stdout, output } = await rehearse('--json', ...flags)
    const found = JSON.parse(stdout)
    expect([found.verdict, code], output).to.deep.equal([verdict, verdict === 'passes' ? 0 : 1])
    return found
  }
  const deploy = (...flags) => project.run('typeorm', 'migration:run', '-d', 'ormconfig.js', ...flags)
  /** Checks the rehearsal's verdict against the deploy. */
  async function predicts(verdict, ...flags) {
    const found = await report(verdict, ...flags)
    const { code, output } = await deploy(...flags)
    expect(code, output).to.equal(verdict === 'passes' ? 0 : 1)
    if (found.error) expect(output).to.include(found.error.message)
    return found
  }
  const lists = ({ steppedAside, builtAfterCommit, filledWhileLocked }) =>
    [steppedAside, builtAfterCommit, filledWhileLocked].map((names) => names.join().replaceAll('public.', ''))

  beforeEach(async () => {
    db = await itemDatabase('CREATE SEQUENCE runs')
    project = createProject({})
    release([])
    await project.cli('sync')
  })

  it("tells what steps aside, is built and is locked, and runs no declared view's query", async () => {
    await db.rows('CREATE MATERIALIZED VIEW by_hand AS SELECT price FROM item')
    release([[RETYPE], ['ALTER TABLE item ADD rank int']], {
      ...VIEWS,
      listed: { sql: 'SELECT id, name, rank FROM item' },
    })
    const before = await runs()
    const { code, stdout, stderr } = await rehearse()
    expect([code, await runs()], stderr).to.deep.equal([0, before])
    const [notice, ...lines] = stdout.split('\n')
    expect(notice).to.include("runs the pending migrations' code, with their locks")
    expect(lines.slice(0, 8)).to.deep.equal([
      stepName(0),
      '  Steps aside: public.stored, public.by_hand',
      '  Built after the commit: public.stored',
      '  Filled while tables are locked: public.by_hand',
      stepName(1),
      '  No view has stepped aside.',
      'Tables closed to readers meanwhile: public.item',
      '',
    ])
    expect(stdout)
      .to.match(/UPDATED +public.stored +it is built after the commit/)
      .and.match(/^ +\+.*rank$/m)
  })

  for (const transaction of ['all', 'each', 'none']) {
    it(`gives each view to its own migration, in mode ${transaction}`, async () => {
      release([[RETYPE], ['ALTER TABLE item ALTER name TYPE varchar'], [WRITE]])
      const before = await runs()
      const { migrations } = await report('passes', '-t', transaction)
      expect(migrations.map(lists)).to.deep.equal([
        ['stored', 'stored', ''],
        ['listed', '', ''],
        ['', '', ''],
      ])
      expect(await runs()).to.equal(before)
    })
  }

  it('fills a view that the migration reads, unless a commit comes between', async () => {
    release([[RETYPE], ['SELECT 1 / (count(*) - 2) FROM stored']])
    expect((await report('passes')).migrations.map(lists)).to.deep.equal([
      ['stored', '', ''],
      ['', '', 'stored'],
    ])
    expect((await predicts('passes', '-t', 'each')).migrations.map(lists)).to.deep.equal([
      ['stored', 'stored', ''],
      ['', '', ''],
    ])
  })

  it('counts an empty column from before the run as holding values, and a new one as it is', async () => {
    await db.rows('DELETE FROM item')
    const recreate = (column) => [`ALTER TABLE item DROP ${column}`, `ALTER TABLE item ADD ${column} text`]
    release([recreate('name')])
    expect((await report('refused')).error.code).to.equal('WOULD_LOSE_DATA')
    release([
      ['ALTER TABLE item ADD rank int', 'CREATE VIEW ranked AS SELECT rank FROM item'],
      recreate('rank'),
    ])
    await predicts('passes')
  })

  it("gives the deploy's own error, from a migration or from the sync", async () => {
    release([['ALTER TABLE item RENAME name TO title']])
    expect((await predicts('refused')).error.code).to.equal('INVALID_SQL')
    release([[WRITE, 'SELECT 1 / 0']])
    expect((await predicts('refused')).error).to.deep.equal({ code: null, message: 'division by zero' })
    release([], { broken: { sql: 'TABLE absent' } })
    expect((await predicts('refused')).error.code).to.equal('INVALID_SQL')
  })

  it('fires deferred constraints at each commit, and defers them again', async () => {
    await db.rows('CREATE TABLE line (item int REFERENCES item INITIALLY DEFERRED)')
    release([['INSERT INTO line VALUES (4)'], [WRITE]])
    await report('passes')
    await predicts('refused', '-t', 'each')
    release([
      ['INSERT INTO line VALUES (1)'],
      ['ALTER TABLE line ADD note text', 'INSERT INTO line VALUES (4)', WRITE],
    ])
    await predicts('passes', '-t', 'each')
  })

  it('defers a new constraint, though an earlier commit has fired all', async () => {
    const line = 'CREATE TABLE line (item int REFERENCES item INITIALLY DEFERRED)'
    release([[RETYPE], [line, 'INSERT INTO line VALUES (4)', WRITE]])
    await predicts('passes', '-t', 'each')
  })

  it('installs extensions only inside its transaction, and runs no migration while the file loads', async () => {
    const more = `migrationsRun: true, entities: [new EntitySchema({ name: 'tag', columns: { id: { type: 'citext', primary: true } } })]`
    release([['CREATE TABLE tag (id citext)']], {}, more)
    project.write({ 'started.js': "exports.default = require('./ormconfig').initialize()" })
    expect((await report('passes', '-d', 'started.js')).migrations).to.have.length(1)
    expect(await db.value("SELECT to_regtype('citext')")).to.equal(null)

    project.write({
      'migrating.js':
        "exports.default = require('./started').default.then((source) => source.runMigrations())",
    })
    const { code, stderr } = await rehearse('-d', 'migrating.js')
    expect([code, stderr.includes('while it loads')], stderr).to.deep.equal([1, true])
  })

  it("ends a transaction's own settings with it, and lets a statement fail outside one", async () => {
    release([
      ['SET LOCAL search_path = pg_catalog, public', "SET LOCAL statement_timeout = '1h'"],
      ["CREATE TABLE later AS SELECT 1 / (current_setting('statement_timeout') = '0')::int"],
    ])
    await report('passes', '-t', 'each')
    release([
      [
        (runner) => runner.query('SELECT 1 / 0').catch(() => {}),
        (runner) =>
          runner.manager.transaction('SERIALIZABLE', (manager) => manager.query('DELETE FROM item')),
      ],
    ])
    await predicts('passes', '-t', 'none')
  })

  for (const [what, step, ...flags] of [
    ['cannot run inside a transaction', 'CREATE INDEX CONCURRENTLY ON item (name)', '-t', 'none'],
    ['commits', 'COMMIT'],
    ['commits', 'SELECT 1; END; DELETE FROM item'],
    [
      'commits',
      (runner) => runner.commitTransaction().catch(() => runner.query('DELETE FROM item').catch(() => {})),
    ],
    ['commits', 'DO $$ BEGIN COMMIT; END $$', '-t', 'none'],
    ['commits', "PREPARE TRANSACTION 'later'"],
    [
      'uses another connection',
      (runner) => runner.manager.connection.query('DELETE FROM item').catch(() => {}),
    ],
    [
      'uses another connection',
      (runner) => runner.manager.connection.driver.master.query('DELETE FROM item'),
    ],
  ]) {
    it(`stops at a migration that ${what}: ${String(step).slice(0, 70)}`, async () => {
      release([[WRITE], [step]])
      const { error } = await report('unknown', ...flags)
      expect(error.message).to.include(stepName(1)).and.include(what)
    })
  }

  it('commits nothing after a ROLLBACK, with or without the subscriber', async () => {
    for (const more of ['subscribers: [PgViewsSubscriber]', '']) {
      release([[`ROLLBACK; ${WRITE}`]], VIEWS, more)
      await report('passes')
    }
  })

  it('is refused a commit by the server itself', async () => {
    const pastAll = async (runner) => {
      const client = await runner.connect()
      await Object.getPrototypeOf(client).query.call(client, 'COMMIT')
    }
    release([[WRITE, pastAll]])
    expect((await rehearse()).code).to.equal(1)
  })

  it("cannot tell where an enum's new value needs a commit", async () => {
    await db.rows(SIZES)
    release([["ALTER TYPE size ADD VALUE 'large'"]], {
      large: { sql: "SELECT id FROM item WHERE size = 'large'" },
    })
    expect((await report('unknown')).error.message).to.include('cannot tell')
    expect((await deploy()).code).to.equal(0)
  })

  for (const signal of ['SIGINT', 'SIGKILL']) {
    it(`leaves nothing, and lets go of its locks, on ${signal}`, async () => {
      release([[WRITE], [RETYPE, 'SELECT pg_sleep(600)']])
      const before = await everything()
      const { child, done } = project.launch('pgviews-typeorm', 'rehearse', '-t', 'each')
      const sleepers =
        "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'"
      await until(() => db.value(sleepers))
      child.kill(signal)
      const { code, stderr } = await done
      if (signal === 'SIGINT') expect([code, /^CANCELLED/m.test(stderr)], stderr).to.deep.equal([1, true])
      expect(await everything()).to.deep.equal(before)
    })
  }

  it('ends on SIGINT while a migration sends no SQL', async () => {
    release([[WRITE, () => new Promise((resolve) => setTimeout(resolve, 600_000, console.log('waiting')))]])
    const { child, done, output } = project.launch('pgviews-typeorm', 'rehearse')
    await until(() => output().includes('waiting'))
    child.kill('SIGINT')
    expect([(await done).code, await db.value('SELECT count(*)::int FROM item')]).to.deep.equal([1, 3])
  })

  it('plans the command sync for a data source without the subscriber', async () => {
    release([['ALTER TABLE item ADD rank int']], { listed: { sql: 'SELECT rank FROM item' } }, '')
    expect((await report('refused')).error.code).to.equal('FORCE_REQUIRED')
    release([[RETYPE]], VIEWS, '')
    await predicts('refused')
  })

  it('says that the previous release would leave the views alone', async () => {
    release([[], []], { listed: { sql: 'SELECT id, name, price FROM item' } })
    await deploy()
    release([[]], { listed: VIEWS.listed })
    expect((await report('passes')).views[0]).to.include({ name: 'listed', status: 'EXISTS' })
  })

  it('says in its help what it does not undo, and refuses an unknown mode', async () => {
    const { stdout } = await project.cli('rehearse', '--help')
    expect(stdout.replace(/\s+/g, ' ')).to.match(
      /code, with their locks.*Sequences and effects outside the database are not undone/,
    )
    expect((await project.cli('rehearse', '-t', 'some')).code).to.equal(2)
  })

  it('is pointed to by check and a dry run, whose results stay as they were', async () => {
    for (const command of [['check'], ['sync', '--dry-run', '--json']]) {
      release([])
      const without = await project.cli(...command)
      release([[RETYPE]])
      const { code, stdout, stderr } = await project.cli(...command)
      expect([code, stdout, without.stderr.includes('pending')]).to.deep.equal([0, without.stdout, false])
      expect(stderr).to.match(new RegExp(`pending.*${stepName(0)}.*rehearse`))
    }
  })
})
