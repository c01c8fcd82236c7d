import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { ROOT, STRICT } from '../spec/support/project'
import { installProject, tarball, VERSIONS } from './consumer'

const MAIN = `
  import { PgMaterializedView, PgView, pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
  import { Column, DataSource, Entity, PrimaryColumn, type QueryRunner, ViewColumn } from 'typeorm'
  import { PGliteDriver } from 'typeorm-pglite'
  import { openInMemory } from './in-memory'

  @Entity() class Sale { @PrimaryColumn() id!: number; @Column() total!: number }
  @PgView({ sql: 'SELECT total FROM sale' }) class Listed { @ViewColumn() total!: unknown }
  @PgMaterializedView({ sql: 'SELECT id, total FROM sale', incremental: true }) class Kept { @PrimaryColumn() id!: number }
  @PgMaterializedView({ sql: 'SELECT sum(total)::int AS total FROM sale' }) class Revenue { @ViewColumn() total!: number }
  class Retype1700000000000 { up = (runner: QueryRunner) => runner.query('ALTER TABLE sale ALTER total TYPE bigint'); down = this.up }

  async function main() {
    const entities = [Sale, Listed, Kept, Revenue]
    const { dataSource, close } = await openInMemory({ entities, migrations: [Retype1700000000000] })
    await dataSource.runMigrations()
    await dataSource.manager.insert(Sale, { id: 1, total: 5 })
    const modes = (await pgViews(dataSource).refresh(undefined, { swap: true })).map(({ mode }) => mode)
    const rows = [await dataSource.manager.find(Listed), await dataSource.manager.find(Kept), await dataSource.manager.find(Revenue)]
    await close()

    const other = await new DataSource({ type: 'postgres', driver: new PGliteDriver().driver, entities, subscribers: [PgViewsSubscriber] }).initialize()
    const refusals = []
    for (const attempt of [() => other.synchronize(), () => other.runMigrations(), () => pgViews(other).sync(), () => pgViews(other).health()])
      refusals.push(await attempt().catch(({ code, message }) => [code, message.includes('pglite-socket')]))
    await other.destroy()
    console.log(JSON.stringify({ modes, rows, refusals }))
  }
  void main()`

describe('PGlite', () => {
  it("works through pglite-socket by the manual's recipe, and typeorm-pglite is refused with that way out", async () => {
    const [, file, text] = /^\/\/ (in-memory\.ts)\n(.*?)^```/ms.exec(
      fs.readFileSync(path.join(ROOT, 'docs/engines.md'), 'utf8'),
    )
    const { peers, typescript, pglite } = VERSIONS
    const project = await installProject(
      {
        [file]: text,
        'main.ts': MAIN,
        'tsconfig.json': { compilerOptions: { ...STRICT, skipLibCheck: true } },
      },
      [tarball(), ...peers, ...typescript, ...pglite],
    )
    expect(JSON.parse(await project.sh('tsc && node main.js'))).to.deep.equal({
      modes: ['incremental', 'swap'],
      rows: [[{ total: '5' }], [{ id: 1 }], [{ total: 5 }]],
      refusals: Array(4).fill(['INVALID_DATA_SOURCE', true]),
    })
  })
})
