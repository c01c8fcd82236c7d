import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { createDatabase } from '../spec/support/database'
import { ROOT, STRICT } from '../spec/support/project'
import { installProject, tarball, VERSIONS } from './consumer'

const ENTITIES = `
  import { ApiHideProperty, ApiProperty, OmitType, PartialType, PickType } from '@nestjs/swagger'
  import { Type } from 'class-transformer'
  import { Bits, BitStringColumn, Flags, FlagsColumn, IsBits, PgView, Projection } from 'pgviews-typeorm'
  import { Column, Entity, PrimaryGeneratedColumn, ViewColumn } from 'typeorm'

  export class Permissions extends Flags({ read: 0, write: 1 }) {}

  @Entity()
  export class Account {
    @PrimaryGeneratedColumn() id!: number
    @Column({ default: '' }) email!: string
    @IsBits() @BitStringColumn({ length: 4 }) mask!: Bits
    @FlagsColumn(Permissions) @IsBits() permissions!: Permissions
    @ApiProperty() @FlagsColumn(Permissions) role!: Permissions
    @BitStringColumn({ length: 4 }) @ApiProperty() secret!: Bits
  }
  export class CreateAccount extends OmitType(Account, ['id']) {}
  export class UpdateAccount extends PartialType(CreateAccount) {}
  export class Dto {
    @Type(() => Bits) @IsBits({ length: 4 }) mask!: Bits
    @IsBits({ flags: Permissions }) permissions!: Permissions
  }
  @PgView({ sql: 'TABLE account' })
  export class Active extends Projection(Account) { @ApiHideProperty() @ViewColumn() email: string = '' }
  export class Summary extends PickType(Active, ['mask', 'permissions']) {}`

const BAD = [
  { mask: 'abc' },
  { mask: '01' },
  { mask: 5 },
  { mask: { digits: 'x' } },
  { permissions: ['root'] },
  { permissions: '1'.repeat(64) },
  { permissions: { bits: 1 } },
]

const MAIN = `
  import { Body, ClassSerializerInterceptor, Controller, Module, Post, UseInterceptors, ValidationPipe } from '@nestjs/common'
  import { NestFactory } from '@nestjs/core'
  import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger'
  import { TypeOrmModule } from '@nestjs/typeorm'
  import { DataSource } from 'typeorm'
  import { Account, Active, CreateAccount, Dto, Summary, UpdateAccount } from './account.entity'

  @Controller()
  @UseInterceptors(ClassSerializerInterceptor)
  export class Accounts {
    constructor(readonly source: DataSource) {}
    @Post('derived') derived(@Body() body: CreateAccount) { return this.insert(body) }
    @Post('own') own(@Body() body: Dto) { return this.insert(body) }
    async insert(body: Dto) {
      const account = this.source.manager.create(Account, body)
      await this.source.manager.insert(Account, account)
      return account
    }
  }
  const database = TypeOrmModule.forRoot({ type: 'postgres', url: process.env.DATABASE_URL, entities: [Account], synchronize: true })
  @Module({ imports: [database], controllers: [Accounts] })
  class AppModule {}

  async function main() {
    if (process.env.BUILDER === 'swc') await SwaggerModule.loadPluginMetadata(require('./metadata').default)
    const app = await NestFactory.create(AppModule, { logger: false })
    app.useGlobalPipes(new ValidationPipe({ transform: true, whitelist: true, transformOptions: { enableImplicitConversion: true } }))
    await app.listen(0, '127.0.0.1')
    const post = async (route: string, more: object) => fetch(await app.getUrl() + '/' + route, {
      method: 'POST', headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ mask: '0101', permissions: ['write'], role: ['write'], ...more }),
    })
    const sent = [await (await post('derived', {})).json(), await (await post('own', {})).json()]
    const statuses: number[] = []
    for (const route of ['derived', 'own']) for (const bad of ${JSON.stringify(BAD)}) statuses.push((await post(route, bad)).status)
    const { schemas } = SwaggerModule.createDocument(app, new DocumentBuilder().build(), { extraModels: [Account, Active, Summary, UpdateAccount] }).components!
    console.log(JSON.stringify({ sent, statuses, schemas }))
    await app.close()
  }
  void main()`

const GRAPHQL = `
  import { NestFactory } from '@nestjs/core'
  import { GraphQLSchemaBuilderModule, GraphQLSchemaFactory, Query, Resolver } from '@nestjs/graphql'
  import { graphql } from 'graphql'
  import { Bits, PgViewsSubscriber } from 'pgviews-typeorm'
  import { DataSource } from 'typeorm'
  import { Account, ActiveAccount, Roles } from './graphql-account'

  @Resolver()
  class Accounts { @Query(() => [ActiveAccount]) active() {} }

  async function main() {
    const entities = [Account, ActiveAccount]
    const source = await new DataSource({ type: 'postgres', url: process.env.DATABASE_URL, entities, synchronize: true, subscribers: [PgViewsSubscriber] }).initialize()
    await source.manager.insert(Account, { id: 1, days: Bits.from('0101'), roles: Roles.of('admin') })
    const app = await NestFactory.createApplicationContext(GraphQLSchemaBuilderModule, { logger: false })
    const schema = await app.get(GraphQLSchemaFactory).create([Accounts])
    const rootValue = { active: await source.manager.find(ActiveAccount) }
    console.log(JSON.stringify(await graphql({ schema, rootValue, source: '{ active { id days roles } }' })))
    await source.destroy()
  }
  void main()`

describe('flags and bits in a NestJS application', () => {
  const { peers, typescript, nest, nestCli, swagger, transformer, validator, graphql } = VERSIONS

  it("are validated, sent and documented, in both of Nest's builds", async () => {
    const files = {
      'src/account.entity.ts': ENTITIES,
      'src/main.ts': MAIN,
      'nest-cli.json': {
        sourceRoot: 'src',
        compilerOptions: { deleteOutDir: true, plugins: ['@nestjs/swagger'] },
      },
      'tsconfig.json': {
        compilerOptions: { ...STRICT, declaration: true, outDir: 'dist' },
        include: ['src'],
      },
    }
    const packages = [peers, typescript, nest, nestCli, swagger, transformer, validator].flat()
    const project = await installProject(files, [tarball(), ...packages])
    for (const [BUILDER, flags] of [
      ['tsc', ''],
      ['swc', '--type-check'],
    ]) {
      await project.sh(`nest build --builder ${BUILDER} ${flags}`)
      const { url } = await createDatabase()
      const { sent, statuses, schemas } = JSON.parse(
        await project.sh('node dist/main.js', { DATABASE_URL: url, BUILDER }),
      )
      const row = { email: '', mask: '0101', permissions: ['write'], role: [], secret: '0000' }
      expect(sent, BUILDER).to.deep.equal([
        { id: 1, ...row },
        { id: 2, ...row },
      ])
      expect(statuses, BUILDER).to.deep.equal(statuses.map(() => 400))

      const [digits, names] = [
        { type: 'string' },
        { type: 'array', items: { type: 'string', enum: ['read', 'write'] } },
      ]
      const [few, others] = [
        { mask: digits, permissions: names },
        { role: names, secret: digits },
      ]
      const all = { email: { type: 'string' }, ...few, ...others }
      const documented = Object.entries(schemas).map(([name, { properties }]) => [name, properties])
      expect(Object.fromEntries(documented), BUILDER).to.deep.equal({
        Account: { id: { type: 'number' }, ...all },
        Active: { id: { type: 'number' }, ...few, ...others },
        CreateAccount: all,
        UpdateAccount: all,
        Dto: few,
        Summary: few,
      })
    }
  })

  it("are served by GraphQL through a view, by the manual's recipe", async () => {
    const [, file, text] = /^\/\/ (graphql-\w+\.ts)\n(.*?)^```/ms.exec(
      fs.readFileSync(path.join(ROOT, 'docs/recipes.md'), 'utf8'),
    )
    const project = await installProject(
      { [file]: text, 'main.ts': GRAPHQL, 'tsconfig.json': { compilerOptions: STRICT } },
      [tarball(), ...peers, ...typescript, ...nest, ...graphql],
      { DATABASE_URL: (await createDatabase()).url },
    )
    expect(JSON.parse(await project.sh('tsc && node main.js'))).to.deep.equal({
      data: { active: [{ id: 1, days: '0101', roles: ['admin'] }] },
    })
  })
})
