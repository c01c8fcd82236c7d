import { expect } from 'chai'
import fc from 'fast-check'
import {
  And,
  Entity,
  EntitySchema,
  Equal,
  In,
  IsNull,
  ManyToOne,
  Not,
  Or,
  PrimaryColumn,
  ViewColumn,
} from 'typeorm'
import {
  B,
  BitAll,
  BitAnd,
  BitNone,
  BitOr,
  Bits,
  BitShiftLeft,
  BitShiftRight,
  BitStringColumn,
  bitStringColumn,
  bitStringTransformer,
  BitXor,
  PgView,
  pgViews,
  Projection,
} from 'pgviews-typeorm'
import { digits, PROPERTY_RUN, shift, width } from '../support/bits'
import { columnsOf } from '../support/catalog'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { recordingLogger } from '../support/views'

@Entity()
class Filter {
  @PrimaryColumn('int') id
  @BitStringColumn({ length: 8, name: 'Bit map' }) bitmap
  @BitStringColumn({ length: 4, default: '0xA' }) nibble
  @BitStringColumn() flag
  @BitStringColumn({ length: 70, nullable: true }) wide
  @BitStringColumn({ varying: true, nullable: true }) tags
  @BitStringColumn({ varying: true, length: 5 }) short
  @BitStringColumn({ varying: true, default: '' }) other
  @ManyToOne(() => Filter) parentFilter
}

describe('bit string columns', () => {
  let db, dataSource, filters
  const ids = async (where) => (await filters.find({ where, order: { id: 'ASC' } })).map(({ id }) => id)
  const open = async (...more) => {
    dataSource = await db.open({ entities: [Filter, ...more], synchronize: true, logger: recordingLogger() })
    filters = dataSource.getRepository(Filter)
  }

  beforeEach(async () => {
    db = await createDatabase()
    await open()
    await filters.save([
      { id: 1, bitmap: Bits.from('00010001'), nibble: '0001', tags: '10' },
      { id: 2, bitmap: '0x03', nibble: '1000', parentFilter: { id: 1 } },
      { id: 3, parentFilter: { id: 2 } },
    ])
  })

  it('has the types and defaults of its options, and gives migration:generate nothing to do', async () => {
    const Schema = new EntitySchema({
      name: 'plain',
      columns: { id: { type: 'int', primary: true }, mask: bitStringColumn({ length: 3 }) },
    })
    await open(Schema)
    expect((await columnsOf(db, 'filter')).slice(1, 8)).to.deep.equal([
      'Bit map bit(8)',
      'nibble bit(4)',
      'flag bit(1)',
      'wide bit(70)',
      'tags bit varying',
      'short bit varying(5)',
      'other bit varying',
    ])
    expect(JSON.parse(JSON.stringify(await filters.findOneBy({ id: 3 })))).to.deep.equal({
      id: 3,
      bitmap: '00000000',
      nibble: '1010',
      flag: '0',
      wide: null,
      tags: null,
      short: '0',
      other: '',
    })
    expect((await dataSource.manager.save(Schema, { id: 1 })).mask).to.deep.equal(Bits.zeros(3))
    expect((await dataSource.driver.createSchemaBuilder().log()).upQueries).to.deep.equal([])
  })

  it('keeps the width and every bit', async () => {
    const values = {
      bitmap: Bits.from('00000101'),
      wide: Bits.fromInteger(2n ** 68n + 1n, 70),
      tags: Bits.from(''),
    }
    await filters.save({ id: 4, ...values })
    expect(await filters.findOneBy({ id: 4 })).to.deep.include(values)
  })

  it('refuses a wrong width, digit or type, and names the column', async () => {
    for (const [column, value] of [
      ['nibble', '101'],
      ['nibble', '10101'],
      ['short', '101010'],
      ['nibble', '1021'],
      ['nibble', 5],
      ['tags', ['1']],
    ]) {
      for (const write of [
        () => filters.save({ id: 9, [column]: value }),
        () => filters.update({ id: 1 }, { [column]: value }),
      ]) {
        expect(await failure(write, 'INVALID_BITS')).to.include({ column })
      }
    }
    await failure(ids({ nibble: In(['0001', '1']) }), 'INVALID_BITS')
    expect((await failure(ids({ nibble: BitAnd('1') }))).code).to.equal('22026')
    expect(await db.column('SELECT nibble FROM filter ORDER BY id')).to.deep.equal(['0001', '1000', '1010'])
  })

  it('leaves Bits on a saved entity, and makes no needless update', async () => {
    const given = await filters.save(filters.create({ id: 4, bitmap: Bits.from('0xff') }))
    const defaulted = await filters.save(filters.create({ id: 5 }))
    expect([given.bitmap, defaulted.bitmap]).to.deep.equal([Bits.from('0xff'), Bits.zeros(8)])
    dataSource.logger.queries.length = 0
    await filters.save([given, defaulted, { id: 4, bitmap: Bits.from('11111111') }])
    expect(dataSource.logger.queries.filter((query) => query.startsWith('UPDATE'))).to.deep.equal([])
  })

  it('compares, nests and reuses operators', async () => {
    for (const [where, expected] of [
      [{ bitmap: BitAnd('00010000') }, [1]],
      [{ bitmap: Bits.from('0x03') }, [2]],
      [{ bitmap: Equal(Bits.from('0x03')) }, [2]],
      [{ bitmap: In([Bits.from('0x03'), '0x00']) }, [2, 3]],
      [{ bitmap: Not(Bits.zeros(8)), tags: IsNull() }, [2]],
      [{ bitmap: Not(BitAnd('0x01')) }, [3]],
      [{ bitmap: And(BitAnd('0x01'), Not(In(['0x03'])), Not(BitAll('0x03'))) }, [1]],
      [{ bitmap: Or(BitAnd('0x10'), BitNone('0xff'), Equal(Bits.from('0xff'))) }, [1, 3]],
      [{ tags: BitNone('01') }, [1]],
      [{ tags: Not(BitAnd('01')) }, [1]],
      [{ bitmap: BitAnd('0x02'), nibble: BitAnd('1000') }, [2]],
      [
        [{ bitmap: BitAnd('0x10') }, { bitmap: BitAnd('0x02') }],
        [1, 2],
      ],
    ]) {
      expect([await ids(where), await filters.countBy(where), await ids(where)]).to.deep.equal([
        expected,
        expected.length,
        expected,
      ])
      expect(await filters.createQueryBuilder('someFilter').where(where).getCount()).to.equal(expected.length)
      if (!Array.isArray(where))
        expect((await filters.update(where, { flag: '1' })).affected).to.equal(expected.length)
    }
    expect(await ids({ bitmap: BitAnd('0x02'), parentFilter: { bitmap: BitAnd('0x10') } })).to.deep.equal([2])
    expect((await filters.delete({ bitmap: BitNone('0xff') })).affected).to.equal(1)
  })

  it('is widened, as the manual says, with its values and nothing left to generate', async () => {
    await db.rows(`ALTER TABLE filter ALTER "Bit map" TYPE bit(16) USING "Bit map" || B'00000000',
      ALTER "Bit map" SET DEFAULT '0000000000000000'`)
    Object.assign(dataSource.getMetadata(Filter).findColumnWithPropertyName('bitmap'), {
      length: '16',
      default: '0'.repeat(16),
    })
    expect((await dataSource.driver.createSchemaBuilder().log()).upQueries).to.deep.equal([])
    expect((await filters.findOneBy({ id: 1 })).bitmap.toHex()).to.equal('1100')
  })

  it('keeps the bits that two connections set at once', async () => {
    const runner = dataSource.createQueryRunner()
    await runner.startTransaction()
    await runner.manager.update(Filter, { id: 3 }, { bitmap: B('bitmap').or('00001000') })
    const second = filters.update({ id: 3 }, { bitmap: B('bitmap').or('10000000') })
    await runner.commitTransaction()
    await Promise.all([second, runner.release()])
    expect((await filters.findOneBy({ id: 3 })).bitmap.toString()).to.equal('10001000')
  })

  it("works through a projection, and in a view's query builder", async () => {
    @PgView({
      sql: (source) =>
        source
          .createQueryBuilder()
          .select('f.id', 'id')
          .addSelect('f.nibble', 'nibble')
          .addSelect('~ f.nibble', 'inverse')
          .from(Filter, 'f')
          .where({ bitmap: And(BitAnd('0x01'), Not(Bits.from('0xff'))) }),
    })
    class Odd extends Projection(Filter, ['id', 'nibble']) {
      @ViewColumn({ transformer: bitStringTransformer }) inverse
    }
    await open(Odd)
    await pgViews(dataSource).sync()
    await dataSource.manager.update(Odd, { nibble: BitAnd('1000') }, { nibble: B('nibble').shiftRight(1) })
    expect({ ...(await dataSource.manager.findOneBy(Odd, { inverse: BitNone('0100') })) }).to.deep.equal({
      id: 2,
      nibble: Bits.from('0100'),
      inverse: Bits.from('1011'),
    })
  })

  it('matches, with each operator, as the same operation in PostgreSQL says', async () => {
    await fc.assert(
      fc.asyncProperty(
        width.chain((length) => fc.tuple(digits(length), digits(length), shift)),
        async ([value, mask, count]) => {
          await filters.update({ id: 1 }, { tags: value })
          const results = await db.value(
            'SELECT ARRAY[tags & $1, tags | $1, tags # $1, tags << $2, tags >> $2]::text[] FROM filter WHERE id = 1',
            [mask, count],
          )
          const expected = [
            ...results.map((result) => result.includes('1')),
            results[0] === mask,
            !results[0].includes('1'),
          ]
          const operators = [
            BitAnd(mask),
            BitOr(mask),
            BitXor(mask),
            BitShiftLeft(count),
            BitShiftRight(count),
            BitAll(mask),
            BitNone(mask),
          ]
          for (const [position, tags] of operators.entries())
            expect(await ids({ tags })).to.deep.equal(expected[position] ? [1] : [])
        },
      ),
      PROPERTY_RUN,
    )
  })

  it('computes a chained expression as Bits does', async () => {
    const step = fc.record({
      operation: fc.constantFrom('and', 'or', 'xor', 'not', 'concat', 'shiftLeft', 'shiftRight'),
      pattern: digits(7),
      count: shift,
      fromColumn: fc.boolean(),
    })
    await fc.assert(
      fc.asyncProperty(
        width.chain((length) => fc.tuple(digits(length), digits(length))),
        fc.array(step, { maxLength: 7 }),
        async ([tags, other], steps) => {
          await filters.update({ id: 1 }, { tags, other })
          let [expression, bits] = [B('tags'), Bits.from(tags)]
          for (const { operation, pattern, count, fromColumn } of steps) {
            const mask = operation === 'concat' ? pattern : ''.padEnd(bits.length, pattern)
            const column = fromColumn && (operation === 'concat' || bits.length === other.length)
            const [inSql, inBits] = operation.startsWith('shift')
              ? [count, count]
              : column
                ? [B('other').not(), Bits.from(other).not()]
                : [mask, mask]
            expression = expression[operation](inSql)
            bits = bits[operation](inBits)
          }
          await filters.update({ id: 1 }, { tags: expression })
          expect(await db.value('SELECT tags FROM filter WHERE id = 1')).to.equal(bits.toString())
        },
      ),
      PROPERTY_RUN,
    )
  })
})
