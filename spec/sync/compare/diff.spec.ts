import { expect } from 'chai'
import { applyPatch } from 'diff'
import { configFile, createProject, COMMANDS, start } from '../../support/project'
import { viewNames } from '../../support/catalog'
import { deploy, handle, itemDatabase, matview, view } from '../../support/views'

const printed = async (db, name) =>
  (
    await db
      .value(`SET search_path = ''; SELECT pg_get_viewdef('public.${name}'::regclass)`)
      .finally(() => db.rows('RESET search_path'))
  ).replace(/;$/, '\n')

describe("a result's diff", () => {
  it('turns the live definition into the one that the sync leaves, also above a view whose columns change', async () => {
    const db = await itemDatabase()
    const declared = (columns, least) => [
      view('order', `SELECT ${columns} FROM item WHERE price > ${least}`),
      matview(
        'stored',
        `SELECT o.id, "order".name FROM "order" JOIN item o USING (id) WHERE o.price > ${least}`,
      ),
      view('top', `SELECT * FROM "order" first WHERE id > ${least}`),
    ]
    await deploy(db, declared('id, name', 1))
    const before = {
      order: await printed(db, 'order'),
      stored: await printed(db, 'stored'),
      top: await printed(db, 'top'),
    }
    const views = await handle(db, declared('id, name, price', 2))
    const [planned, synced] = [await views.plan(), await views.sync()]
    expect(planned.map(({ diff }) => diff)).to.deep.equal(synced.map(({ diff }) => diff))
    for (const { name, diff } of synced)
      expect(applyPatch(before[name], diff), diff).to.equal(await printed(db, name))
  })

  it('is null where the definitions are the same, or one is absent', async () => {
    const db = await itemDatabase()
    await deploy(db, [view('same', 'TABLE item'), view('turned', 'TABLE item'), view('orphan', 'TABLE item')])
    const views = await handle(db, [
      view('same', 'select * from item -- again'),
      matview('turned', 'TABLE item'),
      view('fresh', 'TABLE item'),
    ])
    const results = [
      ...(await views.sync({ force: true })),
      ...(await views.sync()),
      ...(await views.clear()),
    ]
    expect(results.map(({ diff }) => diff)).to.deep.equal(Array(11).fill(null))
  })

  it('is whole for a query in which thousands of lines change', async () => {
    const db = await itemDatabase()
    const wide = (offset) => [
      view('wide', `SELECT ${Array.from({ length: 1500 }, (_, n) => `${n + offset} AS c${n}`)}`),
    ]
    await deploy(db, wide(0))
    const before = await printed(db, 'wide')
    const [{ diff }] = await (await handle(db, wide(1))).sync()
    expect(applyPatch(before, diff)).to.equal(await printed(db, 'wide'))
  })
})

describe('a command that changes nothing', () => {
  async function release() {
    const db = await itemDatabase()
    await deploy(db, [
      view('cheap', 'SELECT id FROM item WHERE price < 15'),
      view('same', 'TABLE item'),
      view('gone', 'TABLE item'),
    ])
    const views = {
      cheap: { sql: 'SELECT id FROM item WHERE price < 25' },
      same: { sql: 'TABLE item' },
      fresh: { sql: 'TABLE item' },
    }
    return { db, project: createProject({ 'ormconfig.js': configFile(db.url, views) }) }
  }

  it('shows the diff, and ends with the counts', async () => {
    const { project } = await release()
    for (const command of [['check'], ['sync', '--dry-run']]) {
      const { stdout, stderr } = await project.cli(...command)
      expect(stdout).to.match(/^ {4}-.*price < 15.*\n {4}\+.*price < 25/m)
      expect(stderr.split('\n').at(-2)).to.equal(
        '1 to create, 1 to update, 1 orphaned, 1 up to date. Nothing was changed.',
      )
    }
    expect(JSON.parse((await project.cli('check', '--json')).stdout)[0].diff).to.contain('price < 25')
  })

  it('colours the diff on a terminal, unless NO_COLOR is set', async function () {
    if (process.platform !== 'linux') this.skip()
    const { project } = await release()
    const onTerminal = async (variables) => {
      const command = `env -i TERM=xterm ${variables} '${process.execPath}' '${COMMANDS['pgviews-typeorm']}' check`
      return (await start('script', ['-qec', command, '/dev/null'], { cwd: project.folder }).done).stdout
    }
    expect(await onTerminal('')).to.contain('\x1b[32m+  WHERE')
    expect(await onTerminal('NO_COLOR=1')).to.contain('    +  WHERE')
  })

  it('counts an orphan as a difference only under check --prune', async () => {
    const { db, project } = await release()
    await project.cli('sync')
    expect([(await project.cli('check')).code, (await project.cli('check', '--prune')).code]).to.deep.equal([
      0, 1,
    ])
    expect(await viewNames(db)).to.include('gone')
  })

  it('shows what clear would drop', async () => {
    const { db, project } = await release()
    const { code, stdout, stderr } = await project.cli('clear', 'gone', '--dry-run')
    expect([code, stderr, await viewNames(db)]).to.deep.equal([
      0,
      '1 to drop. Nothing was changed.\n',
      ['cheap', 'gone', 'same'],
    ])
    expect(stdout).to.match(/^DROPPED +public.gone.*\n +DROP VIEW "public"."gone";\n$/)
  })
})
