import { expect } from 'chai'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { viewNames } from '../spec/support/catalog'
import { createDatabase } from '../spec/support/database'
import { start, STRICT, temporaryFolder } from '../spec/support/project'
import { installProject, tarball, VERSIONS } from './consumer'

const { peers, typescript, tsNode } = VERSIONS

const APPLICATION = `
  import { Exclude, instanceToPlain } from 'class-transformer'
  import pg from 'pg'
  import { PgMaterializedView, pgViews, PgViewsError, Projection } from 'pgviews-typeorm'
  import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm'

  class Account {}
  PrimaryColumn('int')(Account.prototype, 'id')
  for (const decorate of [Column('text'), Exclude()]) decorate(Account.prototype, 'secret')
  Entity('account')(Account)
  class Shown extends Projection(Account) {}
  PgMaterializedView('shown', { sql: "SELECT 1 AS id, 'SECRET' AS secret" })(Shown)

  new DataSource({ type: 'postgres', driver: pg, url: process.env.DATABASE_URL, entities: [Shown] }).initialize().then(async (source) => {
    const work = () => pgViews(source).sync().then(() => pgViews(source).refresh(Shown, { swap: true })).then(() => source.manager.find(Shown))
    const outcome = await work().then(instanceToPlain, (error) => (error instanceof PgViewsError ? error.code + ' ' + error.message : Promise.reject(error)))
    console.log(JSON.stringify(outcome))
    await source.destroy()
  })`

const webpackConfig = `module.exports = (env) => ({
  entry: './app.mjs', target: 'node', mode: 'production', optimization: { minimize: false }, stats: 'errors-only',
  output: { path: env.out, filename: 'app.js' },
  externalsType: 'commonjs', externals: env.external ? ['pg-native', 'libpg-query'] : ['pg-native'],
})`

describe('an application in one bundle', () => {
  for (const [bundler, command] of Object.entries({
    esbuild: (out, external) =>
      `esbuild app.mjs --bundle --platform=node --log-level=error --outfile=${out}/app.js ${external ? '--external:libpg-query' : ''}`,
    webpack: (out, external) => `webpack --env out=${out} ${external ? '--env external' : ''}`,
  })) {
    it(`by ${bundler} names the one setting that it needs, and works with it`, async () => {
      const db = await createDatabase()
      const files = { 'app.mjs': APPLICATION, 'webpack.config.js': webpackConfig }
      const project = await installProject(files, [
        tarball(),
        ...peers,
        ...VERSIONS.transformer,
        ...VERSIONS[bundler],
      ])
      const out = temporaryFolder()
      const run = async (external) => {
        await project.sh(command(out, external))
        const { code, stdout, output } = await start(process.execPath, ['app.js'], {
          cwd: out,
          env: { DATABASE_URL: db.url },
        }).done
        expect(code, output).to.equal(0)
        return JSON.parse(stdout)
      }
      expect(await run(false)).to.match(/^PARSER_UNAVAILABLE .*mark libpg-query as external/)
      expect(await viewNames(db)).to.deep.equal([])

      fs.mkdirSync(path.join(out, 'node_modules'))
      fs.symlinkSync(
        path.join(project.folder, 'node_modules/libpg-query'),
        path.join(out, 'node_modules/libpg-query'),
      )
      expect(await run(true)).to.deep.equal([{ id: 1 }])
    })
  }
})

describe("under Yarn's Plug'n'Play", () => {
  it('the command line loads ormconfig.ts, syncs and generates', async () => {
    const db = await createDatabase('CREATE VIEW older AS SELECT 1 AS id')
    const { folder: tools } = await installProject({}, VERSIONS.yarn)
    const dependencies = Object.fromEntries(
      [...peers, ...typescript, ...tsNode].map((entry) => entry.split(/(?<=.)@/)),
    )
    const files = {
      'tsconfig.json': { compilerOptions: STRICT },
      'ormconfig.ts': `
        import { PgView } from 'pgviews-typeorm'
        import { DataSource } from 'typeorm'
        @PgView({ sql: 'SELECT 2 AS id' }) class Newer {}
        export default new DataSource({ type: 'postgres', url: process.env.DATABASE_URL, entities: [Newer] })`,
    }
    const project = await installProject(files, [], {
      DATABASE_URL: db.url,
      YARN_NPM_REGISTRY_SERVER: execFileSync('npm', ['config', 'get', 'registry'], {
        encoding: 'utf8',
      }).trim(),
      YARN_GLOBAL_FOLDER: path.join(tools, 'global'),
      YARN_ENABLE_IMMUTABLE_INSTALLS: 'false',
      YARN_ENABLE_TELEMETRY: 'false',
      YARN_NPM_MINIMAL_AGE_GATE: '0',
    })
    project.write({
      'package.json': { dependencies: { ...dependencies, 'pgviews-typeorm': `file:${tarball()}` } },
      'yarn.lock': '',
    })
    const yarn = path.join(tools, 'node_modules/.bin/yarn')
    await project.sh(
      `rm -rf node_modules package-lock.json && ${yarn} install && ${yarn} pgviews-typeorm sync && ${yarn} pgviews-typeorm generate`,
    )
    expect(fs.readdirSync(project.folder)).to.include('.pnp.cjs').and.not.include('node_modules')
    expect([await viewNames(db), fs.readdirSync(path.join(project.folder, 'src/views'))]).to.deep.equal([
      ['newer', 'older'],
      ['index.ts', 'older.ts'],
    ])
  })
})
