import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { ROOT } from '../spec/support/project'
import { expectLines, filesOf, lines, newProject, read, snippetsOf } from './manual'

const PAGE = 'README.md'

const LARGER_TOTALS = `
  import type { QueryRunner } from 'typeorm'
  export class LargerTotals1700000002000 {
    async up(runner: QueryRunner) { await runner.query('ALTER TABLE orders ALTER total TYPE numeric(14, 2)') }
  }`

/** The README's statements, and then a write that only the schedule can bring into the view. */
const usage = (statements) => `
  import { setTimeout as sleep } from 'node:timers/promises'
  import { B, BitAll, pgViews } from 'pgviews-typeorm'
  import dataSource from './data-source'
  import { Customer, Features } from './entities/customer'
  import { RecentSpend } from './views/recent-spend'

  void dataSource.initialize().then(async () => {
    await dataSource.query('INSERT INTO orders (customer_id, total) VALUES (2, 1)')
    ${statements.join('\n')}
    while (!(await dataSource.manager.existsBy(RecentSpend, { id: 2, spent: '31.00' }))) await sleep(100)
    await dataSource.destroy()
  })`

describe('the README', () => {
  const { 'data-source.ts': first, ...shopFiles } = filesOf(PAGE)
  const [failure, success, rehearsal] = snippetsOf(PAGE, 'text')

  it('shows a migration that fails without the subscriber, and passes with it', async () => {
    const [, command] = /`(npx typeorm-ts-node-commonjs .*?)`/.exec(read(PAGE))
    const project = await newProject({ 'data-source.ts': first.replace(/.*subscribers:.*\n/, '') })
    expectLines(await project.sh(`! ${command}`), failure)
    project.write({ 'data-source.ts': first })
    expectLines(await project.sh(command), success)
    expect(await project.db.value('SELECT pg_typeof(min(total))::text FROM sales')).to.equal('bigint')
  })

  it("has classes, commands and output that hold for the demo's shop", async () => {
    const project = await newProject({
      'src/data-source.ts': read('ormconfig.ts').replaceAll('/sample-app', '').replace('*.ts', '*.{ts,js}'),
    })
    for (const folder of ['entities', 'migrations', 'views'])
      fs.cpSync(path.join(ROOT, 'sample-app', folder), path.join(project.folder, 'src', folder), {
        recursive: true,
      })
    project.write({ ...shopFiles, 'src/usage.ts': usage(snippetsOf(PAGE, 'ts')) })
    await project.sh(`tsc && ${snippetsOf(PAGE, 'sh').at(-1)}`)
    expect(lines(await project.sh('pgviews-typeorm graph'))).to.deep.equal(
      lines(snippetsOf(PAGE, 'mermaid')[0]),
    )

    project.write({ 'src/migrations/1700000002000-larger-totals.ts': LARGER_TOTALS })
    expect(lines(await project.sh('pgviews-typeorm rehearse 2>&1'))).to.deep.equal(lines(rehearsal))

    // A view of unknown age is due at once.
    await project.db.rows('UPDATE pgviews_metadata SET refreshed_at = NULL, details = NULL')
    expect(await project.sh('node dist/usage.js')).to.include("[ 'newsletter' ]")
  })
})
