import { expect } from 'chai'
import fc from 'fast-check'
import { inspect } from 'node:util'
import {
  And,
  ChildEntity,
  Column,
  DefaultNamingStrategy,
  Entity,
  In,
  JoinColumn,
  ManyToOne,
  Not,
  Or,
  PrimaryColumn,
  TableInheritance,
} from 'typeorm'
import {
  B,
  BitAll,
  BitAnd,
  BitNone,
  Bits,
  BitStringColumn,
  Flags,
  FlagsColumn,
  PgMaterializedView,
  PgView,
  pgViews,
  PgViewsSubscriber,
  Projection,
} from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { recordingLogger } from '../support/views'

const POSITIONS = { banned: 7, read: 0, write: 1, audit: 63 }
class Permissions extends Flags(POSITIONS) {}
const of = (...names) => Permissions.of(...names)

function memberWith(flags = Permissions, options = {}) {
  @Entity('member')
  class Member {
    @PrimaryColumn('int') id
    @FlagsColumn(flags, options) permissions
  }
  return Member
}

async function open(entities, options = {}) {
  const db = await createDatabase()
  const source = await db.open({ entities, synchronize: true, ...options })
  const pending = async () =>
    (await source.driver.createSchemaBuilder().log()).upQueries.map(({ query }) => query)
  return { db, source, pending, members: source.getRepository(entities[0]) }
}

describe('a value of flags', () => {
  it('is immutable, and lists its names by position', () => {
    const flags = of('banned', 'read')
    expect([flags.with('write').without('read').names, flags.names, JSON.stringify(flags)]).to.deep.equal([
      ['write', 'banned'],
      ['read', 'banned'],
      '["read","banned"]',
    ])
    expect([flags.has('read', 'banned'), flags.has('read', 'write'), flags.bits.get(7)]).to.deep.equal([
      true,
      false,
      true,
    ])
    expect(flags.with('write')).to.be.instanceOf(Permissions).and.satisfy(Object.isFrozen)
    expect(inspect(flags)).to.equal("Permissions.of('read', 'banned')")
    expect(new Permissions()).to.deep.equal(of())
  })

  it('is equal by its bits, named or not', () => {
    const [flags, more] = [of('read'), Permissions.from(of('read').bits.set(30))]
    expect(
      [of('read'), ['read'], flags.bits, more, null, '1'].map((other) => flags.equals(other)),
    ).to.deep.equal([true, true, true, false, false, false])
    expect(more.names).to.deep.equal(['read'])
    expect(more).not.to.deep.equal(flags)
  })

  it('refuses what is no flag, and lists those that are', async () => {
    class Other extends Flags({ dark: 0 }) {}
    for (const attempt of [
      () => of('wirte'),
      () => of('constructor'),
      () => of().has('read', 'wirte'),
      () => of().without(['read']),
      ...['read', '0101', 5, null, {}, [0], Other.of('dark')].map((input) => () => Permissions.from(input)),
      () => Flags({ ...POSITIONS, write: 0 }),
      ...[64, -1, 1.5, '2'].map((audit) => () => Flags({ read: 0, write: 1, audit })),
      () => memberWith(Permissions, { index: ['baned'] }),
      () => memberWith(Permissions, { default: ['raed'] }),
    ])
      expect((await failure(attempt, 'INVALID_BITS')).message).to.match(/The flags are .*read.*write/)
    for (const attempt of [
      () => Flags(['read']),
      () => Flags({}, { length: 0 }),
      () => memberWith(Bits),
      () => memberWith(Permissions, { length: 8 }),
    ])
      await failure(attempt, 'INVALID_BITS')
    await failure(() => Flags({ read: 0 }, { lenght: 8 }), 'INVALID_OPTION')
  })
})

describe('a column of flags', () => {
  it('is saved from flags or names, and has its default', async () => {
    const { db, members, pending } = await open([memberWith(Permissions, { default: ['write'] })])
    const saved = await members.save([
      { id: 1, permissions: of('audit') },
      { id: 2, permissions: ['read'] },
      { id: 3 },
    ])
    expect(saved.map(({ permissions }) => permissions)).to.deep.equal([of('audit'), of('read'), of('write')])
    const both = of('read', 'banned')
    for (const permissions of [['banned', 'read'], ['banned', 'read'], both.bits, String(both.bits)])
      expect((await members.save({ id: 1, permissions })).permissions).to.deep.equal(both)
    expect(await db.column('SELECT left(permissions::text, 8) FROM member ORDER BY id')).to.deep.equal([
      '10000001',
      '10000000',
      '01000000',
    ])
    expect(await members.countBy({ permissions: In([of('read'), of('write')]) })).to.equal(2)
    expect((await failure(members.save({ id: 4, permissions: ['root'] }), 'INVALID_BITS')).column).to.equal(
      'permissions',
    )
    expect(await pending()).to.deep.equal([])
  })

  it('takes a mask of another class only if that means the same', async () => {
    const [{ members }, Other] = [await open([memberWith()]), Flags({ read: 0, beta: 1 })]
    expect(await members.countBy({ permissions: BitAll(Other.of('read')) })).to.equal(0)
    for (const operator of [BitAll, BitAnd, BitNone])
      await failure(() => members.countBy({ permissions: operator(Other.of('beta')) }), 'INVALID_BITS')
  })

  it('keeps the flag of a newer release, which needs no migration', async () => {
    class Older extends Flags({ read: 0 }) {}
    const { db, members } = await open([memberWith(Older)])
    const next = await db.open({ entities: [memberWith()] })
    expect((await next.driver.createSchemaBuilder().log()).upQueries).to.deep.equal([])
    await next.manager.save('Member', { id: 1, permissions: ['audit'] })
    const member = await members.findOneBy({ id: 1 })
    await members.save({ ...member, permissions: member.permissions.with('read') })
    expect((await next.manager.findOneBy('Member', { id: 1 })).permissions.names).to.deep.equal([
      'read',
      'audit',
    ])
  })

  it('is found and changed as a set of names would be, whichever flags have an index', async () => {
    const all = Object.keys(POSITIONS)
    const sets = Array.from({ length: 16 }, (_, id) => all.filter((_, at) => id & (1 << at)))
    const { members } = await open([memberWith(Permissions, { index: ['banned', 'audit'] })])
    await members.insert(sets.map((names, id) => ({ id, permissions: names })))
    const found = async (permissions) =>
      (await members.find({ where: { permissions }, order: { id: 'ASC' } })).map(({ id }) => sets[id])
    for (const mask of sets) {
      const [every, some] = ['every', 'some'].map(
        (method) => (names) => mask[method]((name) => names.includes(name)),
      )
      const flags = of(...mask)
      expect(await found(BitAll(flags))).to.deep.equal(sets.filter(every))
      expect(await found(Not(BitAnd(flags)))).to.deep.equal(await found(BitNone(flags)))
      expect(await found(And(BitAnd(flags), Not(BitAll(flags))))).to.deep.equal(
        sets.filter((names) => some(names) && !every(names)),
      )
    }
    const subset = fc.constantFrom(...sets)
    for (const [start, set, clear, toggle] of fc.sample(fc.tuple(subset, subset, subset, subset), {
      seed: 1,
      numRuns: 25,
    })) {
      await members.update({ id: 0 }, { permissions: of(...start) })
      await members.update(
        { id: 0 },
        {
          permissions: B('permissions')
            .set(of(...set))
            .clear(of(...clear))
            .toggle(of(...toggle)),
        },
      )
      const isLeft = (name) =>
        ([...start, ...set].includes(name) && !clear.includes(name)) !== toggle.includes(name)
      expect((await members.findOneBy({ id: 0 })).permissions).to.deep.equal(of(...all.filter(isLeft)))
    }
  })
})

describe('the index of a flag', () => {
  const fill = (db, column) =>
    db.rows(`INSERT INTO member (id, ${column}) SELECT n, set_bit(set_bit(0::bit(64), 7, (n % 5000 = 0)::int), 63, (n % 5000 = 1)::int)
      FROM generate_series(1, 20000) n; ANALYZE`)
  const predicates = (db) =>
    db.column('SELECT pg_get_expr(indpred, indrelid) FROM pg_index WHERE indpred IS NOT NULL ORDER BY 1')

  it('serves find, the query builder, update and delete, and a view on the table', async () => {
    const Member = memberWith(Permissions, { index: ['banned', 'audit'], name: 'May do' })
    @PgView({ sql: 'TABLE member' })
    class Listed extends Projection(Member) {}
    const logger = recordingLogger()
    const { db, source, members, pending } = await open([Member, Listed], { logger })
    await pgViews(source).sync()
    await fill(db, '"May do"')
    const scans = async (work) => {
      await work
      return JSON.stringify(await db.rows(`EXPLAIN ${logger.queries.at(-1)}`)).includes('Seq Scan')
    }
    const [banned, either] = [of('banned'), of('banned', 'audit')]
    expect([
      await scans(members.findBy({ permissions: BitAll(of('banned', 'read')) })),
      await scans(members.findBy({ permissions: BitAnd(either) })),
      await scans(members.findBy({ permissions: Or(BitAll(banned), BitAll(of('audit'))) })),
      await scans(
        members
          .createQueryBuilder()
          .where({ permissions: BitAll(banned) })
          .getMany(),
      ),
      await scans(source.manager.findBy(Listed, { permissions: BitAll(banned) })),
      await scans(
        members.update({ permissions: BitAll(banned) }, { permissions: B('permissions').set(of('read')) }),
      ),
      await scans(members.delete({ permissions: BitAnd(banned) })),
    ]).not.to.include(true)
    expect(await scans(members.findBy({ permissions: BitAnd(of('banned', 'read')) }))).to.equal(true)
    expect(logger.queries.at(-1)).not.to.include('get_bit')
    expect([await pending(), await members.count()]).to.deep.equal([[], 19996])
  })

  it('follows its position, even under a naming strategy that ignores conditions', async () => {
    class Plain extends DefaultNamingStrategy {
      indexName = (table, columns) => `${table.name ?? table}_${columns.join('_')}`
    }
    const options = { namingStrategy: new Plain(), synchronize: true }
    const { db } = await open([memberWith(Permissions, { index: ['read', 'banned'] })], options)
    await db.open({
      entities: [memberWith(Flags({ read: 0, banned: 9 }), { index: ['read', 'banned'] })],
      ...options,
    })
    expect(await predicates(db)).to.deep.equal([
      '(get_bit(permissions, 0) = 1)',
      '(get_bit(permissions, 9) = 1)',
    ])
  })

  it('is made once for an embedded class, an inherited column and a materialized view', async () => {
    class Rights {
      @FlagsColumn(Permissions, { index: ['read'] }) flags
    }
    @Entity()
    @TableInheritance({ column: { type: 'text', name: 'kind' } })
    class Person {
      @PrimaryColumn('int') id
      @Column(() => Rights) home
      @Column(() => Rights) work
      @FlagsColumn(Permissions, { index: ['write'] }) own
    }
    @ChildEntity()
    class Guest extends Person {
      @FlagsColumn(Permissions, { index: ['audit'] }) extra
    }
    @PgMaterializedView({ sql: 'SELECT own AS kept FROM person' })
    class Kept {
      @FlagsColumn(Permissions, { index: ['banned'] }) kept
    }
    const { db, source, pending } = await open([Person, Guest, Kept])
    await pgViews(source).sync()
    expect(await predicates(db)).to.have.members(
      ['"homeFlags", 0', '"workFlags", 0', 'own, 1', 'extra, 63', 'kept, 7'].map(
        (term) => `(get_bit(${term}) = 1)`,
      ),
    )
    expect([await pending(), (await pgViews(source).plan())[0].status]).to.deep.equal([[], 'EXISTS'])
  })
})

describe('a bit column after a write', () => {
  const given = []
  const asInteger = {
    to: (value) => value && Bits.fromInteger(value, 4),
    from: (bits) => (given.push(bits), Number(bits.toBigInt())),
  }
  class Inner {
    @BitStringColumn({ length: 2 }) pair
  }
  @Entity()
  class Row {
    @PrimaryColumn('int') id
    @BitStringColumn({ length: 4 }) bitmap
    @BitStringColumn({ length: 4, generatedType: 'STORED', asExpression: "bitmap & B'0011'" }) low
    @BitStringColumn({ length: 4, transformer: asInteger }) number
    @FlagsColumn(Permissions) permissions
    @FlagsColumn(Permissions, { nullable: true }) nothing
    @Column(() => Inner) inner
  }

  it('keeps the digits that an updating save() is given, which a join column needs', async () => {
    @Entity()
    class Kind {
      @BitStringColumn({ length: 2, primary: true }) id
    }
    @Entity()
    class Thing {
      @PrimaryColumn('int') id
      @BitStringColumn({ length: 2 }) kindId
      @ManyToOne(() => Kind) @JoinColumn({ name: 'kindId' }) kind
    }
    const { db, members: things } = await open([Thing, Kind])
    await db.rows("INSERT INTO kind VALUES ('01'), ('10'); INSERT INTO thing VALUES (1, '01')")
    await things.save(Object.freeze({ id: 1, kindId: '10' }))
    expect(await db.column('SELECT "kindId" FROM thing')).to.deep.equal(['10'])
  })

  it('gets a new expression past the guard against data loss, if it is generated', async () => {
    const generating = (asExpression) => {
      @Entity('made')
      class Made {
        @PrimaryColumn('int') id
        @BitStringColumn({ length: 2, generatedType: 'STORED', asExpression }) low
      }
      return [Made]
    }
    const { db } = await open(generating('id::bit(2)'))
    await db.rows('INSERT INTO made VALUES (1)')
    await db.open({
      entities: generating('~ id::bit(2)'),
      synchronize: true,
      subscribers: [PgViewsSubscriber],
    })
    expect(await db.column('SELECT low FROM made')).to.deep.equal(['10'])
  })

  for (const [verb, write] of Object.entries({
    save: (rows, row) => rows.save(row),
    insert: (rows, row) => rows.insert([row]),
    upsert: (rows, row) => rows.upsert(row, ['id']),
  })) {
    it(`keeps its class through ${verb}()`, async () => {
      const { members, pending } = await open([Row])
      const row = members.create({ id: 1, bitmap: Bits.from('0110'), number: 5, permissions: of('read') })
      const { generatedMaps, raw } = await write(members, row)
      expect(row).to.deep.equal(await members.findOneBy({ id: 1 }))
      expect([row.low, row.number, row.inner.pair]).to.deep.equal([Bits.from('0010'), 5, Bits.from('00')])
      expect(given.filter((value) => !(value instanceof Bits))).to.deep.equal([])
      if (verb !== 'save') expect([generatedMaps[0].bitmap, raw[0].number]).to.deep.equal(['0110', '0101'])
      expect(await pending()).to.deep.equal([])
    })
  }
})
