import { expect } from 'chai'
import { instanceToInstance, instanceToPlain, plainToInstance, Transform, Type } from 'class-transformer'
import { IsOptional, validateSync } from 'class-validator'
import { Bits, BitStringColumn, Flags, FlagsColumn, IsBits } from 'pgviews-typeorm'
import { failure } from '../support/failure'

class Permissions extends Flags({ read: 0, write: 1 }) {}

class Above {
  @IsBits() @BitStringColumn({ length: 4 }) mask: Bits
  @IsBits() @FlagsColumn(Permissions) permissions: Permissions
}
class Below {
  @BitStringColumn({ length: 4 }) @IsBits() mask: Bits
  @FlagsColumn(Permissions) @IsBits() permissions
}
class Columns {
  @BitStringColumn({ length: 4 }) mask: Bits
  @FlagsColumn(Permissions) permissions: Permissions
}
class Inheriting extends Columns {
  @IsBits() mask: Bits
  @IsBits() permissions: Permissions
}
class Dto {
  @IsBits({ length: 4 }) mask: Bits
  @Type(() => Permissions) @IsBits({ flags: Permissions }) permissions: Permissions
}

const GOOD = { mask: '0101', permissions: ['read', 'write'] }
const BAD = {
  mask: ['abc', '01', '', 101, null, undefined, ['0101'], {}, { digits: '0101' }, { digits: 'x', more: 1 }],
  permissions: [
    ['root'],
    [['read']],
    [0],
    'read',
    '1'.repeat(64),
    null,
    {},
    { names: ['read'] },
    { bits: '1'.repeat(64) },
    { bits: { digits: '1'.repeat(64) } },
  ],
}
const refused = (object, options?) => validateSync(object, options).map(({ property }) => property)

describe('@IsBits()', () => {
  for (const Class of [Above, Below, Inheriting, Dto]) {
    it(`takes what fits and refuses the rest, on ${Class.name}`, () => {
      for (const options of [{}, { enableImplicitConversion: true }]) {
        const taken = plainToInstance(Class, GOOD, options)
        expect({ ...taken }).to.deep.equal({
          mask: Bits.from('0101'),
          permissions: Permissions.of('read', 'write'),
        })
        expect([refused(taken), instanceToPlain(taken), instanceToInstance(taken)]).to.deep.equal([
          [],
          GOOD,
          taken,
        ])
        for (const [property, values] of Object.entries(BAD)) {
          for (const value of values)
            expect(
              refused(plainToInstance(Class, { ...GOOD, [property]: value }, options)),
              JSON.stringify(value),
            ).to.deep.equal([property])
        }
      }
      expect(refused(Object.assign(new Class(), GOOD))).to.deep.equal([])
    })
  }

  it('says what it expects, and takes the options of a rule', () => {
    class Query {
      @IsBits({ length: 3, varying: true }) short = '0000'
      @IsBits({ flags: Permissions }) flags = ['root']
      @IsBits({ length: 2 }, { each: true }) list = ['01', '1']
      @IsBits(undefined, { message: 'No.' }) any = 'x'
      @IsOptional() @IsBits() absent = null
    }
    expect(validateSync(new Query()).map(({ constraints }) => constraints.isBits)).to.deep.equal([
      'short must be a string of at most 3 bits',
      'flags must be a list of these flags: read, write',
      'each value in list must be a string of 2 bits',
      'No.',
    ])
  })

  it('is not added by a column, which a whitelist then leaves out', () => {
    const taken = plainToInstance(Columns, GOOD)
    expect([refused(taken, { whitelist: true, forbidUnknownValues: false }), { ...taken }]).to.deep.equal([
      [],
      {},
    ])
  })

  it('refuses an object that a request has made into a subclass of its flags', () => {
    class Subclass extends Permissions {}
    class Narrower {
      @IsBits({ flags: Permissions }) @Type(() => Subclass) permissions
    }
    const errors = validateSync(plainToInstance(Narrower, { permissions: { names: ['read'] } }))
    expect(errors.map(({ property }) => property)).to.deep.equal(['permissions'])
  })

  it('takes one name from a query string, after a @Transform() that makes it a list', () => {
    class Query {
      @IsBits({ flags: Permissions }) @Transform(({ value }) => [value].flat()) permissions
    }
    const query = plainToInstance(Query, { permissions: 'read' })
    expect([validateSync(query), query.permissions]).to.deep.equal([[], Permissions.of('read')])
  })

  it('refuses wrong options', async () => {
    await failure(() => IsBits({ length: 0 }), 'INVALID_OPTION')
    await failure(() => IsBits({ flag: Permissions }), 'INVALID_OPTION')
    await failure(() => IsBits({ flags: undefined })(Dto.prototype, 'other'), 'INVALID_BITS')
  })
})

describe('flags under class-transformer', () => {
  it('are names in JSON wherever they stand', () => {
    expect(JSON.stringify(instanceToPlain({ deep: [Permissions.of('write')] }))).to.equal(
      '{"deep":[["write"]]}',
    )
  })
})
