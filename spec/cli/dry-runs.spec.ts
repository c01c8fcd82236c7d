import { expect } from 'chai'
import { viewNames } from '../support/catalog'
import { COMMANDS, configFile, createProject, start } from '../support/project'
import { deploy, itemDatabase, view } from '../support/views'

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
    // The terminal comes from script(1), whose flags are these only on Linux.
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
