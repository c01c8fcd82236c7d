import { expect } from 'chai'
import { createDatabase } from '../spec/support/database'
import { STRICT } from '../spec/support/project'
import { installProject, tarball, VERSIONS } from './consumer'

const MAIN = `
  import { Injectable, Module } from '@nestjs/common'
  import { NestFactory } from '@nestjs/core'
  import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm'
  import { PgMaterializedView, pgViews, PgViewsSubscriber, Projection } from 'pgviews-typeorm'
  import { Column, DataSource, Entity, PrimaryColumn, type QueryRunner, Repository } from 'typeorm'

  @Entity()
  class Customer {
    @PrimaryColumn() id!: number
    @Column() name!: string
  }

  @PgMaterializedView({ sql: 'SELECT id, upper(name) AS name FROM customer', concurrentIndex: 'id', refreshOn: [Customer] })
  class Shouted extends Projection(Customer) {}

  class Create1700000000000 {
    async up(runner: QueryRunner) { await runner.query("CREATE TABLE customer AS SELECT 1 AS id, 'first' AS name") }
    async down() {}
  }

  @Injectable()
  class Shop {
    constructor(
      @InjectRepository(Customer) readonly customers: Repository<Customer>,
      @InjectRepository(Shouted) readonly shouted: Repository<Shouted>,
      readonly dataSource: DataSource,
    ) {}
  }

  @Module({ imports: [TypeOrmModule.forFeature([Customer, Shouted])], providers: [Shop] })
  class ShopModule {}

  @Module({
    imports: [
      TypeOrmModule.forRoot({
        type: 'postgres', url: process.env.DATABASE_URL, autoLoadEntities: true,
        migrations: [Create1700000000000], migrationsRun: true, subscribers: [PgViewsSubscriber],
      }),
      ShopModule,
    ],
  })
  class AppModule {}

  async function main() {
    const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] })
    const shop = app.get(Shop)
    const [{ status }] = await pgViews(shop.dataSource).plan()
    console.log(JSON.stringify([status, await shop.shouted.find()]))
    await shop.customers.save({ id: 2, name: 'second' })
    await app.close()
  }
  void main()`

describe('a NestJS application', () => {
  it("migrates and syncs at its start, injects a view's repository, and refreshes before it closes", async () => {
    const db = await createDatabase()
    const { peers, typescript, nest } = VERSIONS
    const files = { 'main.ts': MAIN, 'tsconfig.json': { compilerOptions: STRICT } }
    const project = await installProject(files, [tarball(), ...peers, ...typescript, ...nest], {
      DATABASE_URL: db.url,
    })
    expect(JSON.parse(await project.sh('tsc && node main.js'))).to.deep.equal([
      'EXISTS',
      [{ id: 1, name: 'FIRST' }],
    ])
    expect(await db.column('SELECT name FROM shouted ORDER BY id')).to.deep.equal(['FIRST', 'SECOND'])
  })
})
