import { expect } from 'chai'
import { viewNames } from '../spec/support/catalog'
import { createDatabase } from '../spec/support/database'
import { STRICT } from '../spec/support/project'

/** An application with reflected column types and entity globs. `shared` is how it imports its own module. */
export const application = (type, shared) => ({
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
export async function deployBothWays(project, migrate, sync, env = {}) {
  const [db, subscribed] = [await createDatabase(), await createDatabase()]
  expect(await project.sh(`${migrate} && ${sync}`, { ...env, DATABASE_URL: db.url })).to.match(
    /^CREATED +public.all_names/m,
  )
  expect(await db.rows('TABLE all_names')).to.deep.equal([{ id: 1, name: 'first' }])
  await project.sh(migrate, { ...env, DATABASE_URL: subscribed.url, SUBSCRIBE: '1' })
  expect(await viewNames(subscribed)).to.deep.equal(['all_names'])
}
