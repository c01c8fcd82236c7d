import { expect } from 'chai'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { pathToFileURL } from 'node:url'
import { viewNames } from '../spec/support/catalog'
import { createDatabase } from '../spec/support/database'
import { copyCheckout, ROOT, start, STRICT, temporaryFolder } from '../spec/support/project'
import { installProject, tarball, VERSIONS } from './consumer'

const { peers, typescript, tsNode, swc } = VERSIONS

/** An application with reflected column types and entity globs. `shared` is how it imports its own module. */
const application = (type, shared) => ({
  'package.json': { private: true, type },
  'tsconfig.json': {
    compilerOptions: { ...STRICT, outDir: 'dist', baseUrl: '.', paths: { '@app/*': ['src/*'] } },
  },
  'src/names.ts': "export const TABLE = 'customer'",
  'src/entities/customer.ts': `
    import { Column, Entity, PrimaryColumn } from 'typeorm'
    @Entity() export class Customer { @PrimaryColumn() id!: number; @Column() name!: string }`,
  'src/entities/all-names.ts': `
    import { PgMaterializedView } from 'pgviews-typeorm'
    import { TABLE } from '${shared}'
    @PgMaterializedView({ projection: ['Customer.*'], sql: 'TABLE ' + TABLE, concurrentIndex: 'id' }) export class AllNames {}`,
  'src/migrations/create.ts': `
    import type { QueryRunner } from 'typeorm'
    export class Create1700000000000 {
      async up(runner: QueryRunner) { await runner.query("CREATE TABLE customer AS SELECT 1 AS id, 'first' AS name") }
      async down() {}
    }`,
  'ormconfig.ts': `
    import 'reflect-metadata'
    import { PgViewsSubscriber } from 'pgviews-typeorm'
    import { DataSource } from 'typeorm'
    const files = (folder: string) => [process.env.COMPILED ? 'dist/src/' + folder + '/*.js' : 'src/' + folder + '/*.ts']
    export default new DataSource({
      type: 'postgres', url: process.env.DATABASE_URL, entities: files('entities'), migrations: files('migrations'),
      subscribers: process.env.SUBSCRIBE ? [PgViewsSubscriber] : [],
    })`,
})

/** Migrates and syncs in two commands; then, on another database, in one with the subscriber. */
async function deployBothWays(project, migrate, sync, env = {}) {
  const [db, subscribed] = [await createDatabase(), await createDatabase()]
  expect(await project.sh(`${migrate} && ${sync}`, { ...env, DATABASE_URL: db.url })).to.match(
    /^CREATED +public.all_names/m,
  )
  expect(await db.rows('TABLE all_names')).to.deep.equal([{ id: 1, name: 'first' }])
  await project.sh(migrate, { ...env, DATABASE_URL: subscribed.url, SUBSCRIBE: '1' })
  expect(await viewNames(subscribed)).to.deep.equal(['all_names'])
}

describe('installed in a project', () => {
  for (const [loader, type, packages, shared, migrate] of [
    ['ts-node', 'commonjs', tsNode, '../names', 'typeorm-ts-node-commonjs'],
    [
      'ts-node and tsconfig paths',
      'commonjs',
      tsNode,
      '@app/names',
      'ts-node -r tsconfig-paths/register node_modules/typeorm/cli.js',
    ],
    ['ts-node', 'module', tsNode, '../names.js', 'typeorm-ts-node-esm'],
    [
      'swc and tsconfig paths',
      'commonjs',
      swc,
      '@app/names',
      'node -r @swc-node/register node_modules/typeorm/cli.js',
    ],
    [
      'swc and tsconfig paths',
      'module',
      swc,
      '@app/names.js',
      'node --import @swc-node/register/esm-register node_modules/typeorm/cli.js',
    ],
  ]) {
    it(`deploys from ormconfig.ts through ${loader}, as ${type}`, async () => {
      const project = await installProject(application(type, shared), [
        tarball(),
        ...peers,
        ...typescript,
        ...packages,
      ])
      await deployBothWays(project, `${migrate} migration:run -d ormconfig.ts`, 'pgviews-typeorm sync')
    })
  }

  for (const type of ['commonjs', 'module']) {
    it(`syncs from ormconfig.ts through tsx, as ${type}, where columns have explicit types`, async () => {
      const files = application(type, '../names.js')
      files['src/entities/customer.ts'] = files['src/entities/customer.ts']
        .replace('() id', "('int') id")
        .replace('() name', "('text') name")
      const project = await installProject(files, [tarball(), ...peers, 'tsx@4.23.16'])
      await deployBothWays(
        project,
        'tsx node_modules/typeorm/cli.js migration:run -d ormconfig.ts',
        'pgviews-typeorm sync',
      )
    })
  }

  const deployCompiled = async (project) => {
    await project.sh('tsc')
    await deployBothWays(
      project,
      'typeorm migration:run -d dist/ormconfig.js',
      'pgviews-typeorm sync -d dist/ormconfig.js',
      { COMPILED: '1' },
    )
  }

  for (const [type, typeorm] of [
    ['commonjs', 'typeorm@0.3.20'],
    ['module', 'typeorm@0.3.31'],
    ['module', peers[0]],
  ]) {
    it(`deploys compiled JavaScript with no loader, as ${type} on ${typeorm}`, async () => {
      await deployCompiled(
        await installProject(application(type, '../names.js'), [
          tarball(),
          typeorm,
          ...peers.slice(1),
          ...typescript,
        ]),
      )
    })
  }

  it('builds itself from a git URL', async () => {
    const repository = temporaryFolder()
    copyCheckout(repository)
    const identity = '-c user.name=test -c user.email=test@example.invalid'
    execFileSync('sh', ['-c', `git init -q && git add -A && git ${identity} commit -qm copy`], {
      cwd: repository,
    })
    await deployCompiled(
      await installProject(application('commonjs', '../names.js'), [
        `git+${pathToFileURL(repository)}`,
        ...peers,
        ...typescript,
      ]),
    )
  })

  for (const compiler of ['typescript@5.9.3', 'typescript@7.1.2']) {
    it(`has types that ${compiler} accepts, from CommonJS and ESM`, async () => {
      const usage = fs.readFileSync(path.join(ROOT, 'spec/types/usage.ts'), 'utf8')
      const compilerOptions = {
        ...STRICT,
        declaration: true,
        skipLibCheck: false,
        types: ['node'],
        lib: ['esnext'],
        outDir: 'out',
      }
      const files = { 'usage.cts': usage, 'usage.mts': usage, 'tsconfig.json': { compilerOptions } }
      const project = await installProject(files, [tarball(), ...peers, compiler, '@types/node@20'])
      expect(await project.sh('tsc')).to.equal('')
    })
  }

  for (const [tool, ...args] of [['publint', '--strict'], ['attw']]) {
    it(`is clean under ${tool}`, async () => {
      const { code, output } = await start(path.join(__dirname, 'node_modules/.bin', tool), [
        tarball(),
        ...args,
      ]).done
      expect(code, output).to.equal(0)
    })
  }
})
