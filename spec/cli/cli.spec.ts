import { expect } from 'chai'
import { version } from '../../package.json'
import { catalogState, columnsOf, debris, oid, viewNames } from '../support/catalog'
import { freePort } from '../support/embedded-server'
import { COMMANDS, configFile, createProject, start } from '../support/project'
import { createGate, itemDatabase, until } from '../support/views'

describe('the command line', () => {
  let db, project
  const VIEWS = {
    Cheap: { sql: 'SELECT id FROM item WHERE price < 25' },
    Stored: { sql: 'TABLE cheap', materialized: true, concurrentIndex: 'id' },
  }
  const declare = (views, more?) => project.write({ 'ormconfig.js': configFile(db.url, views, more) })
  const json = async (...args) => JSON.parse((await project.cli(...args, '--json')).stdout)

  beforeEach(async () => {
    db = await itemDatabase()
    project = createProject({})
    declare(VIEWS)
  })

  it('checks, shows, syncs and clears', async () => {
    const before = await catalogState(db)
    expect(await project.cli('check')).to.include({
      code: 1,
      stdout: 'CREATED  public.cheap   it was absent\nCREATED  public.stored  it was absent\n',
    })
    const dryRun = await project.cli('sync', '--dry-run')
    expect([dryRun.code, await catalogState(db)]).to.deep.equal([0, before])
    expect(dryRun.stdout).to.contain(
      '    CREATE VIEW "public"."cheap" AS\n    SELECT id FROM item WHERE price < 25;',
    )
    expect((await project.cli('sync')).code).to.equal(0)
    expect((await project.cli('check')).code).to.equal(0)
    expect((await project.cli('status')).stdout).to.match(
      /^public.stored +materialized +ready +\d+ kB +20\S+Z +public.cheap +stored_/m,
    )
    expect((await project.cli('clear', 'Stored')).stdout).to.match(/^DROPPED +public.stored/)
    expect(await viewNames(db)).to.deep.equal(['cheap'])
  })

  it('passes on the flags of sync', async () => {
    await project.cli('sync')
    declare({ Cheap: { sql: 'SELECT name, id FROM item' } })
    expect(await json('sync', '--no-update')).to.have.nested.property('[0].status', 'EXISTS')
    const blocked = await project.cli('sync', '--prune')
    expect([blocked.code, blocked.stdout.split(' ')[0], blocked.stderr.split(':')[0]]).to.deep.equal([
      1,
      'FORCE_REQUIRED',
      'FORCE_REQUIRED',
    ])
    expect(
      (await json('sync', '--force', '--prune')).map(({ view, status }) => [view, status]),
    ).to.deep.equal([
      ['Cheap', 'FORCED'],
      [null, 'DROPPED'],
    ])
    expect(await columnsOf(db, 'cheap')).to.have.length(2)
  })

  it('refreshes in each mode', async () => {
    await project.cli('sync', '--rebuild')
    const mode = async (...flags) =>
      (await json('refresh', ...flags)).map((result) => `${result.view} ${result.mode}`)
    expect(await mode('--jobs', '2')).to.deep.equal(['Stored plain'])
    expect(await mode('cheap', '--with-dependents', '--swap')).to.deep.equal(['Stored swap'])
    expect(await mode('public.stored', '--with-sources', '--concurrently')).to.deep.equal([
      'Stored concurrently',
    ])
    expect(await mode('--max-age', '10m')).to.deep.equal(['Stored skipped'])
    await (await db.connect()).query('BEGIN; TABLE stored')
    expect((await project.cli('--lock-timeout', '100ms', 'refresh')).stderr).to.match(
      /^LOCK_TIMEOUT: .*backend \d+/,
    )
  })

  it('draws tables and views, synced or not', async () => {
    const diagram =
      'flowchart LR\n  n1["public.item"]\n  n2("public.cheap")\n  n3[("public.stored")]\n  n1 --> n2\n  n2 --> n3\n'
    expect((await project.cli('graph')).stdout).to.equal(diagram)
    await project.cli('sync')
    expect((await project.cli('graph')).stdout).to.equal(diagram)
  })

  it("keeps stdout for JSON, and triggers nothing of the data source's own", async () => {
    const more = `logging: (console.log('chatter'), true), dropSchema: true, synchronize: true, migrationsRun: true, subscribers: [PgViewsSubscriber],
      migrations: [class Wipe1700000000000 { up = (runner) => runner.query('DROP TABLE item') }]`
    declare(VIEWS, more)
    const [first] = await json('check')
    expect(first).to.deep.include({
      view: 'Cheap',
      schema: 'public',
      name: 'cheap',
      status: 'CREATED',
      hasChanged: true,
    })
    expect([await viewNames(db), await db.column('SELECT id FROM item')]).to.deep.equal([[], [1, 2, 3]])
  })

  it('finds the file, in each form of export', async () => {
    const source = (name) => configFile(db.url, { [name]: { sql: 'SELECT 1' } })
    const asModule = (name, exported) =>
      source(name)
        .replace(/const (.*) = require\((.*)\)/g, 'import $1 from $2')
        .replace('module.exports =', exported)
    for (const [file, content] of Object.entries({
      'src/data-source.cjs': source('a').replace('module.exports =', 'exports.other = 1; exports.named ='),
      'data-source.mjs': asModule('b', 'export default'),
      'src/ormconfig.mjs': asModule('c', 'export const later = Promise.resolve(') + ')',
    })) {
      expect((await createProject({ [file]: content }).cli('sync')).output).to.contain('CREATED')
    }
    expect(await viewNames(db)).to.deep.equal(['a', 'b', 'c'])
  })

  it('says in one line what is wrong with the file or the server, and no password', async () => {
    const unreachable = `postgres://app:hunter2@127.0.0.1:${await freePort()}/app`
    for (const [files, args, said] of [
      [{}, [], 'No ormconfig or data-source file'],
      [{}, ['-d', 'missing.js'], 'There is no file missing.js'],
      [{ 'ormconfig.js': 'exports.x = 1' }, [], 'export of a DataSource'],
      [{ 'ormconfig.js': `throw new Error('bad url ${unreachable}')` }, [], 'bad url postgres://app:***@'],
      [{ 'ormconfig.ts': '' }, [], 'Install ts-node or @swc-node/register, or pass the compiled file'],
      [
        { 'ormconfig.js': configFile(unreachable, {}) },
        [],
        'CONNECTION_FAILED: Cannot connect to the database: connect ECONNREFUSED',
      ],
      [{ 'ormconfig.js': configFile(db.url, { a: { sqll: '' } }) }, [], 'INVALID_DECLARATION'],
    ]) {
      const { code, stdout, stderr } = await createProject(files).cli('sync', ...args)
      expect([code, stdout, stderr.split('\n').length], stderr).to.deep.equal([1, '', 2])
      expect(stderr).to.contain(said).and.not.contain('hunter2')
    }
  })

  it('exits with 2 for bad usage, and 0 for help', async () => {
    for (const args of [
      [],
      ['synk'],
      ['sync', '--forse'],
      ['sync', 'cheap'],
      ['refresh', '--swap', '--concurrently'],
      ['refresh', '--max-age', '10'],
      ['refresh', '--jobs', '0'],
    ]) {
      expect((await project.cli(...args)).code, args.join(' ')).to.equal(2)
    }
    expect(await project.cli('--version')).to.include({ code: 0, stdout: `${version}\n` })
    expect((await project.cli('refresh', '--help')).stdout)
      .to.contain('--with-sources')
      .and.contain('--dataSource')
  })

  describe('during a long build', () => {
    let gate, before
    beforeEach(async () => {
      gate = await createGate(db)
      declare({ Slow: { sql: 'SELECT gate()', materialized: true } }, 'poolSize: 1')
      await project.cli('sync')
      before = await oid(db, 'slow')
      await gate.close()
    })

    it('cancels the statement on the server at Ctrl-C', async () => {
      const { child, done } = project.launch('pgviews-typeorm', 'refresh', '--swap')
      await gate.reached()
      child.kill('SIGINT')
      const { code, stderr } = await done
      expect([code, await gate.waiting(), await oid(db, 'slow'), await debris(db)]).to.deep.equal([
        1,
        [],
        before,
        [],
      ])
      expect(stderr).to.match(/^CANCELLED: Cancelled while filling public.slow/)
    })

    it('shows on a terminal what is running, and for how long', async function () {
      // The terminal comes from script(1), whose flags are these only on Linux.
      if (process.platform !== 'linux') return this.skip()
      const command = `'${process.execPath}' '${COMMANDS['pgviews-typeorm']}' sync --rebuild`
      const { output, done } = start('script', ['-qec', command, '/dev/null'], { cwd: project.folder })
      await until(() => output().includes('filling public.slow: 1 s'))
      await gate.open()
      expect((await done).stdout).to.contain('\x1b[KUPDATED')
    })
  })
})
