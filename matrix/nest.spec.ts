import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { createDatabase } from '../spec/support/database'
import { ROOT, STRICT } from '../spec/support/project'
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

const ENTITIES = `
  import { ApiProperty } from '@nestjs/swagger'
  import { Exclude } from 'class-transformer'
  import { Bits, BitStringColumn, bitStringTransformer, PgView, Projection } from 'pgviews-typeorm'
  import { Column, Entity, PrimaryColumn, ViewColumn } from 'typeorm'

  @Entity()
  export class Account {
    @ApiProperty() @PrimaryColumn() id!: number
    @ApiProperty({ format: 'email', required: false }) @Column() email!: string
    /** Only the plugin documents this. */
    @Column() name!: string
    @Exclude() @Column() passwordHash!: string
    @ApiProperty() @BitStringColumn({ length: 4 }) above!: Bits
    @BitStringColumn({ length: 4, nullable: true }) @ApiProperty() below!: Bits | null
  }
  @PgView({ sql: 'TABLE account' }) export class Extended extends Projection(Account) {}
  @PgView({ sql: 'TABLE account', projection: ['Account.*'] }) export class Listed {}
  @PgView({ sql: 'SELECT *, ~above AS rank FROM account' })
  export class Ranked extends Projection(Account, ['email', 'name']) { @ApiProperty() @ViewColumn({ transformer: bitStringTransformer }) rank!: Bits | null }`

const SERVER = `
  import { ClassSerializerInterceptor, Controller, Get, Module, Param, UseInterceptors } from '@nestjs/common'
  import { NestFactory } from '@nestjs/core'
  import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger'
  import { TypeOrmModule } from '@nestjs/typeorm'
  import { Bits, PgViewsSubscriber } from 'pgviews-typeorm'
  import { DataSource } from 'typeorm'
  import * as all from './account.entity'

  @Controller()
  @UseInterceptors(ClassSerializerInterceptor)
  class Rows {
    constructor(readonly source: DataSource) {}
    @Get(':entity') find(@Param('entity') entity: string) { return this.source.manager.find(entity) }
  }
  const entities = Object.values(all)
  const database = TypeOrmModule.forRoot({ type: 'postgres', url: process.env.DATABASE_URL, entities, synchronize: true, subscribers: [PgViewsSubscriber] })
  @Module({ imports: [database], controllers: [Rows] })
  class AppModule {}

  async function main() {
    const app = await NestFactory.create(AppModule, { logger: ['error'] })
    await app.listen(0, '127.0.0.1')
    const flags = Bits.from('0101')
    await app.get(DataSource).manager.save(all.Account, { id: 1, email: 'e', name: 'n', passwordHash: 'SECRET', above: flags, below: flags })
    const sent: Record<string, unknown> = {}
    for (const { name } of entities) sent[name] = await (await fetch(await app.getUrl() + '/' + name)).json()
    const { schemas } = SwaggerModule.createDocument(app, new DocumentBuilder().build(), { extraModels: entities }).components!
    console.log(JSON.stringify({ sent, schemas }))
    await app.close()
  }
  void main()`

/** Uses the manual's files for a health check and metrics. */
const MONITORED = `
  import { setTimeout as sleep } from 'node:timers/promises'
  import { Module } from '@nestjs/common'
  import { NestFactory } from '@nestjs/core'
  import { TerminusModule } from '@nestjs/terminus'
  import { TypeOrmModule } from '@nestjs/typeorm'
  import { PgMaterializedView, pgViews, PgViewsSubscriber } from 'pgviews-typeorm'
  import { register } from 'prom-client'
  import { DataSource } from 'typeorm'
  import { ViewHealthController } from './view-health'
  import { registerViewMetrics } from './view-metrics'

  @PgMaterializedView({ sql: 'SELECT 6 / n AS share FROM divisor', concurrentIndex: 'share', maxLag: '3s' })
  class Shares {}

  const database = TypeOrmModule.forRoot({ type: 'postgres', url: process.env.DATABASE_URL, entities: [Shares], synchronize: true, subscribers: [PgViewsSubscriber] })
  @Module({ imports: [database, TerminusModule], controllers: [ViewHealthController] })
  class AppModule {}

  async function main() {
    const app = await NestFactory.create(AppModule, { logger: false })
    await app.listen(0, '127.0.0.1')
    const source = app.get(DataSource)
    await pgViews(source).start()
    registerViewMetrics(source)
    const seen: unknown[] = []
    for (const [divisor, status] of [[0, 503], [2, 200]]) {
      await source.query('UPDATE divisor SET n = $1', [divisor])
      let response
      while ((response = await fetch(await app.getUrl() + '/health/views')).status !== status) await sleep(50)
      const [, lag] = /^materialized_view_lag_seconds{schema="public",view="shares"} (.+)/m.exec(await register.metrics())!
      seen.push([((await response.json()) as { details: object }).details, Number(lag)])
    }
    await app.close()
    console.log(JSON.stringify(seen))
  }
  void main()`

/** What `nest build` does with Swagger's plugin turned on. */
const BUILD_WITH_PLUGIN = `
  const ts = require('typescript')
  const { fileNames, options } = ts.parseJsonConfigFileContent(require('./tsconfig.json'), ts.sys, process.cwd())
  const program = ts.createProgram(fileNames, options)
  program.emit(undefined, undefined, undefined, false, { before: [require('@nestjs/swagger/plugin').before({}, program)] })`

describe('a NestJS application', () => {
  it("sends and documents a view's properties as it does its table's, with and without Swagger's plugin", async () => {
    const { peers, typescript, nest, swagger, transformer } = VERSIONS
    const files = {
      'account.entity.ts': ENTITIES,
      'main.ts': SERVER,
      'build.js': BUILD_WITH_PLUGIN,
      'tsconfig.json': { compilerOptions: STRICT },
    }
    const project = await installProject(files, [
      tarball(),
      ...peers,
      ...typescript,
      ...nest,
      ...swagger,
      ...transformer,
    ])
    for (const [build, byPlugin] of [
      ['tsc', []],
      ['node build.js', ['name']],
    ]) {
      const { url } = await createDatabase()
      const { sent, schemas } = JSON.parse(
        await project.sh(`${build} && node main.js`, { DATABASE_URL: url }),
      )
      const row = [{ id: 1, email: 'e', name: 'n', above: '0101', below: '0101' }]
      expect(sent).to.deep.equal({
        Account: row,
        Extended: row,
        Listed: row,
        Ranked: [{ email: 'e', name: 'n', rank: '1010' }],
      })

      const { properties, required } = schemas.Account
      expect([properties.above.type, properties.below.type, properties.email.format]).to.deep.equal([
        'string',
        'string',
        'email',
      ])
      for (const view of [schemas.Extended, schemas.Listed])
        expect([view.properties, view.required.sort()], build).to.deep.equal([properties, required.sort()])
      expect(schemas.Ranked.properties).to.have.keys('email', 'rank', ...byPlugin)
      expect(schemas.Ranked.properties.rank.type).to.equal('string')
    }
  })

  it("keeps a view fresh, checks its health and reports its lag, by the manual's recipes", async () => {
    const db = await createDatabase('CREATE TABLE divisor AS SELECT 1 AS n')
    const manual = fs.readFileSync(path.join(ROOT, 'docs/recipes.md'), 'utf8')
    const recipes = Array.from(manual.matchAll(/^\/\/ (view-\w+\.ts)\n(.*?)^```/gms), ([, file, text]) => [
      file,
      text,
    ])
    const { peers, typescript, nest, swagger, monitoring } = VERSIONS
    const project = await installProject(
      { ...Object.fromEntries(recipes), 'main.ts': MONITORED, 'tsconfig.json': { compilerOptions: STRICT } },
      [tarball(), ...peers, ...typescript, ...nest, ...swagger, ...monitoring],
      { DATABASE_URL: db.url },
    )
    // The process ends by itself only if the schedule has stopped.
    const output = await project.sh('tsc && node main.js 2>/dev/null | tail -n 1')
    const [[failing, longLag], [recovered, shortLag]] = JSON.parse(output)
    expect([failing, recovered]).to.deep.equal([
      { views: { status: 'down', overdue: ['shares'] } },
      { views: { status: 'up' } },
    ])
    expect(shortLag).to.be.below(longLag)
    expect(longLag).to.be.above(3)
    expect(await db.column('TABLE shares')).to.deep.equal([3])
  })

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
