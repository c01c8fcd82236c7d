import { expect } from 'chai'
import {
  BaseEntity,
  BeforeInsert,
  Column,
  CreateDateColumn,
  DefaultNamingStrategy,
  DeleteDateColumn,
  Entity,
  EntitySchema,
  Index,
  JoinColumn,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  ViewColumn,
  VirtualColumn,
} from 'typeorm'
import { PgMaterializedView, PgView, pgViews, Projection } from 'pgviews-typeorm'
import { indexesOf } from '../../support/catalog'
import { createDatabase } from '../../support/database'
import { failure } from '../../support/failure'

class SnakeCase extends DefaultNamingStrategy {
  columnName = (property, given, prefixes) => snake([...prefixes, given ?? property].join('_'))
  joinColumnName = (relation, referenced) => snake(`${relation}_${referenced}`)
}
const snake = (name) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`)
const plain = (entity) => ({ ...entity })

class Point {
  @Column('int') north
}
class Address {
  @Index() @Column('text', { default: 'nowhere' }) postCode
  @Column(() => Point) point
}
abstract class Stamped {
  @PrimaryGeneratedColumn() id
  @CreateDateColumn() createdAt
  @DeleteDateColumn() deletedAt
}

@Entity()
class Customer extends Stamped {
  @Index() @Column('text', { name: 'label' }) fullName
  @Column('enum', { enum: ['gold', 'silver'], array: true }) tiers
  @Column('date') joinedOn
  @Column('simple-array') tags
  @Column('simple-json') settings
  @Column('int', { transformer: { to: (euros) => euros * 100, from: (cents) => cents / 100 } }) credit
  @Column('text', { select: false, default: 'hush' }) secret
  @Column(() => Address) address
  @VirtualColumn('int', { query: () => 'SELECT 1' }) one
  @OneToMany(() => Purchase, (purchase) => purchase.customer) purchases
  @BeforeInsert() listen() {}
}

@Entity()
class Purchase {
  @PrimaryColumn('int') year
  @PrimaryColumn('int') serial
  @ManyToOne(() => Customer, (customer) => customer.purchases) customer
}

const customer = (fullName) => ({
  fullName,
  tiers: ['gold', 'silver'],
  joinedOn: '2024-02-29',
  tags: ['a', 'b'],
  settings: { dark: true },
  credit: 1.5,
  address: { postCode: 'N1', point: { north: 51 } },
})

async function shop(views, options = {}) {
  const db = await createDatabase()
  const dataSource = await db.open({
    entities: [...views, Customer, Purchase],
    synchronize: true,
    ...options,
  })
  await pgViews(dataSource).sync()
  const customers = await dataSource.manager.save(Customer, ['first', 'second', 'third'].map(customer))
  const purchases = [0, 0, 1, 2, 2, 2].map((owner, serial) => ({
    year: 2024,
    serial,
    customer: customers[owner],
  }))
  await dataSource.manager.save(Purchase, purchases)
  return { db, dataSource, manager: dataSource.manager }
}

describe('projection', () => {
  @PgView({ projection: ['Customer.*'], sql: 'SELECT * FROM customer' })
  class AllCustomers {}

  for (const namingStrategy of [new DefaultNamingStrategy(), new SnakeCase()]) {
    it(`reads and filters as the source does, under ${namingStrategy.constructor.name}`, async () => {
      const { manager } = await shop([AllCustomers], { namingStrategy })
      await manager.softDelete(Customer, { id: 3 })
      const where = { credit: 1.5, address: { point: { north: 51 } } }
      const [sources, copies] = await Promise.all(
        [Customer, AllCustomers].map((entity) => manager.find(entity, { where, order: { id: 'ASC' } })),
      )
      expect(copies).to.have.length(2)
      for (const source of sources) delete source.one
      expect(copies.map(plain)).to.deep.equal(sources.map(plain))
      expect(copies[0]).to.not.have.any.keys('secret', 'one')
      expect(copies[0].address).to.be.instanceOf(Address)
      expect(
        await manager.find(AllCustomers, { withDeleted: true, select: { id: true, secret: true } }),
      ).to.have.length(3)
    })
  }

  it('copies no index, default, generation or listener, and leaves the source as it was', async () => {
    @PgMaterializedView({ projection: [Customer], sql: 'TABLE customer' })
    @Index('by_post_code', ['address.postCode'])
    class Copy {}
    const { db, dataSource } = await shop([Copy])
    const copy = dataSource.getMetadata(Copy)
    expect([
      copy.listeners,
      copy.generatedColumns,
      copy.columns.filter((column) => column.default !== undefined),
    ]).to.deep.equal([[], [], []])
    expect(await indexesOf(db, 'copy')).to.deep.equal({ by_post_code: 'btree ("addressPostcode")' })
    const without = await db.open({ entities: [Customer, Purchase] })
    for (const source of [dataSource, without])
      expect((await source.driver.createSchemaBuilder().log()).upQueries).to.deep.equal([])
  })

  it('takes single properties, parts of an embedded object, and a projection of a projection', async () => {
    @PgView({ projection: () => [Lower], sql: 'TABLE lower' })
    class Upper {}
    @PgView({
      projection: ['Customer.address.point'],
      sql: 'SELECT id, upper(label) AS label, "addressPointNorth" FROM customer',
    })
    class Lower extends Projection(Customer, ['id', 'fullName']) {
      @ViewColumn({ name: 'label' }) shouted
    }
    const { manager, dataSource } = await shop([Upper, Lower])
    expect(JSON.parse(JSON.stringify(await manager.findOneBy(Upper, { id: 1 })))).to.deep.equal({
      id: 1,
      shouted: 'FIRST',
      address: { point: { north: 51 } },
    })
    expect(
      dataSource.getMetadata(Upper).primaryColumns.map(({ propertyName }) => propertyName),
    ).to.deep.equal(['id'])
  })

  it('takes the key from the class, else from the first source if it is all there', async () => {
    @PgView({ projection: ['Purchase.year', 'Customer.id'] })
    class Partial {}
    @PgView({ projection: [Purchase, 'Customer.id'] })
    class Whole {
      @ViewColumn() year
    }
    @PgView({ projection: ['Customer.id'] })
    class Own {
      @PrimaryColumn('int') rank
    }
    const dataSource = await (
      await createDatabase()
    ).open({ entities: [Partial, Whole, Own, Customer, Purchase] })
    const keys = [Partial, Whole, Own].map((entity) =>
      dataSource.getMetadata(entity).primaryColumns.map(({ propertyName }) => propertyName),
    )
    expect(keys).to.deep.equal([[], ['year', 'serial'], ['rank']])
  })

  for (const relationLoadStrategy of ['join', 'query']) {
    it(`pages with relations, by ${relationLoadStrategy}`, async () => {
      @PgView({ sql: 'TABLE customer' })
      class Buyer extends Projection(Customer, ['id', 'fullName']) {
        @OneToMany(() => Sale, (sale) => sale.buyer) sales
      }
      @PgView({ sql: 'SELECT *, "customerId" AS buyer_id FROM purchase' })
      class Sale extends Projection(Purchase) {
        @ManyToOne(() => Buyer, (buyer) => buyer.sales) @JoinColumn({ name: 'buyer_id' }) buyer
      }
      const { manager } = await shop([Sale, Buyer])
      const page = { relationLoadStrategy, skip: 1, take: 2 }
      const [buyers, total] = await manager.findAndCount(Buyer, {
        ...page,
        relations: { sales: true },
        order: { id: 'ASC' },
      })
      expect([buyers.map(({ id, sales }) => [id, sales.length]), total]).to.deep.equal([
        [
          [2, 1],
          [3, 3],
        ],
        3,
      ])
      const [sales, count] = await manager.findAndCount(Sale, {
        ...page,
        relations: { buyer: true, customer: true },
        order: { serial: 'ASC' },
      })
      expect([
        sales.map(({ serial, buyer, customer }) => [serial, buyer.fullName, customer.id]),
        count,
      ]).to.deep.equal([
        [
          [1, 'first', 1],
          [2, 'second', 2],
        ],
        6,
      ])
      expect(await manager.countBy(Sale, { customer: { id: 3 } })).to.equal(3)
    })
  }

  it('lets a table point at a view, with no foreign key', async () => {
    @Entity()
    class Note {
      @PrimaryGeneratedColumn() id
      @ManyToOne(() => AllCustomers, { nullable: false }) about
      @ManyToMany(() => AllCustomers) @JoinTable() readers
    }
    const { db, manager } = await shop([Note, AllCustomers])
    await manager.save(Note, { about: { id: 2 }, readers: [{ id: 1 }] })
    const [note] = await manager.find(Note, { relations: { about: true, readers: true } })
    expect([note.about.fullName, note.readers[0].fullName]).to.deep.equal(['second', 'first'])
    expect(
      await db.column("SELECT confrelid::regclass::text FROM pg_constraint WHERE contype = 'f' ORDER BY 1"),
    ).to.deep.equal(['customer', 'note'])
  })

  it('projects an EntitySchema, and a class that the data source does not list', async () => {
    const Maker = new EntitySchema({ name: 'Maker', columns: { code: { type: 'text', primary: true } } })
    const Part = new EntitySchema({
      name: 'Part',
      columns: { id: { type: 'int', primary: true }, tags: { type: 'simple-array', name: 'labels' } },
      relations: { maker: { type: 'many-to-one', target: 'Maker' } },
    })
    @PgView({ projection: ['Part.*'], sql: 'TABLE part' })
    class Parts {}
    const { db, manager } = await shop([Maker, Part, Parts])
    await db.rows("INSERT INTO maker VALUES ('m'); INSERT INTO part VALUES (1, 'x,y', 'm')")
    expect((await manager.find(Parts)).map(plain)).to.deep.equal([
      { id: 1, tags: ['x', 'y'], makerCode: 'm' },
    ])

    @PgView('purchase')
    class Sales extends Projection(Purchase) {}
    const reader = await db.open({ entities: [Sales] })
    expect(plain(await reader.manager.findOneBy(Sales, { serial: 2 }))).to.deep.equal({
      year: 2024,
      serial: 2,
      customerId: 2,
    })
  })

  it('works with BaseEntity, entityPrefix, and writes unless read-only', async () => {
    @Entity()
    class Task extends BaseEntity {
      @PrimaryColumn('int') id
      @Column('text', { default: 'open' }) state
      @DeleteDateColumn() deletedAt
    }
    @PgView({ sql: 'TABLE app_task' })
    class Writable extends Projection(Task) {}
    @PgView({ sql: 'TABLE app_task', readOnly: true })
    class Guarded extends Projection(Task) {}
    @PgMaterializedView({ sql: 'TABLE app_writable' })
    class Stored extends Projection(Task) {}
    const db = await createDatabase()
    const dataSource = await db.open({
      entities: [Task, Writable, Guarded, Stored],
      synchronize: true,
      entityPrefix: 'app_',
    })
    await pgViews(dataSource).sync()
    await Writable.create({ id: 1 }).save()
    const found = await Guarded.findOneByOrFail({ id: 1 })
    for (const write of [
      () => Guarded.insert({ id: 2 }),
      () => Guarded.save({ id: 1, state: 'done' }, { listeners: false }),
      () => Guarded.update({ id: 1 }, { state: 'done' }),
      () => Guarded.upsert({ id: 1, state: 'done' }, ['id']),
      () => found.softRemove(),
      () => found.remove(),
      () => Stored.delete({ id: 1 }),
    ]) {
      await failure(write, 'READ_ONLY')
    }
    expect(await db.rows('TABLE app_task')).to.deep.equal([{ id: 1, state: 'open', deletedAt: null }])
  })

  it('reports all faults of all declarations together, with suggestions', async () => {
    @PgView({ projection: ['Custommer.*', 'Customer.fulName', undefined], dependencies: ['Secnd'] })
    class First {}
    @PgView({ sqll: 'x', readOnly: 'yes' })
    class Second {}
    @PgView({ concurrentIndex: 'id', sql: 'x', expression: 'x' })
    @Index(['id'])
    class Third {}
    @PgMaterializedView('x'.repeat(64), {
      projection: [Customer, AllCustomers],
      sql: 'x',
      refreshOn: [Customer],
    })
    @Index(['credits'])
    class Fourth {}
    @PgView('all_customers', { projection: () => [Fifth] })
    class Fifth {}
    const dataSource = (await createDatabase()).dataSource({
      entities: [First, Second, Third, Fourth, Fifth, AllCustomers, Customer, Purchase],
    })
    const { message } = await failure(dataSource.initialize(), 'INVALID_DECLARATION')
    for (const said of [
      'First: projection names "Custommer", which is not an entity of this data source. Did you mean "Customer"?',
      'Did you mean "fullName"?',
      'For a circular import, write projection: () => [...]',
      'Did you mean "Second"?',
      'Second: There is no option "sqll". Did you mean "sql"?',
      "The option readOnly is 'yes'",
      'concurrentIndex is for materialized views',
      'two names for one option',
      '@Index is for materialized views',
      "over PostgreSQL's 63 bytes",
      'Customer and AllCustomers both offer "id"',
      'needs a unique index',
      'Did you mean "credit"?',
      'leads back to itself',
      'both use the name all_customers',
    ]) {
      expect(message).to.contain(said)
    }
    expect(dataSource.isInitialized).to.equal(false)
  })
})
