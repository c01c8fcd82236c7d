import { expect } from 'chai'
import {
  Exclude,
  Expose,
  instanceToInstance,
  instanceToPlain,
  plainToInstance,
  Transform,
  Type,
} from 'class-transformer'
import {
  ChildEntity,
  Column,
  Entity,
  EntitySchema,
  ManyToOne,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  TableInheritance,
  ViewColumn,
} from 'typeorm'
import {
  Bits,
  bitStringColumn,
  BitStringColumn,
  bitStringTransformer,
  PgView,
  PgViewsSubscriber,
  Projection,
} from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'

const open = async (entities) =>
  (await createDatabase()).open({ entities, synchronize: true, subscribers: [PgViewsSubscriber] })
const sent = (body, options?) => JSON.parse(JSON.stringify(instanceToPlain(body, options)))

class Login {
  @Column('text') @Exclude() token
  @Column('text') device
}
abstract class Secretive {
  @PrimaryColumn('int') id
  @Column('text') @Exclude({ toPlainOnly: true }) passwordHash
  get password() {
    return this.passwordHash
  }
}
@Entity()
class Account extends Secretive {
  @Column('text') @Expose({ groups: ['admin'] }) notes
  @Column('text')
  @Expose({ name: 'mail' })
  @Transform(({ value }) => value && `${value}!`)
  @Transform(({ value }) => value && `${value}?`)
  email
  @Column('int') @Type(() => String) credit
  @Column(() => Login) login
  @BitStringColumn({ length: 4 }) flags: Bits
}
const ACCOUNT = {
  id: 1,
  passwordHash: 'SECRET',
  notes: 'n',
  email: 'e',
  credit: 5,
  login: { token: 'SECRET', device: 'd' },
  flags: '0101',
}

describe('a projected property under class-transformer', () => {
  const sql = 'TABLE account'
  @PgView({ sql })
  class Extended extends Projection(Account) {}
  @PgView({ sql, projection: ['Account.*'] })
  class Named {}
  @PgView({ sql, projection: () => [Account] })
  class Lazy {}
  @PgView({ sql })
  class OnExtended extends Projection(Extended) {}
  @PgView({ sql, projection: [Named] })
  class OnNamed {}
  const views = [OnNamed, OnExtended, Extended, Named, Lazy]

  it('is serialized and read as on its source, however it is projected, and in any number of data sources', async () => {
    await open([Account, ...views])
    const { manager } = await open([Account, ...views])
    await manager.save(Account, ACCOUNT)
    const [source] = await manager.find(Account)
    expect(JSON.stringify(sent(source))).to.not.include('SECRET')
    for (const View of views) {
      const [row] = await manager.find(View)
      for (const options of [{}, { groups: ['admin'] }, { excludeExtraneousValues: true }]) {
        expect(sent(row, options), View.name).to.deep.equal(sent(source, options))
        expect({ ...plainToInstance(View, { ...ACCOUNT, mail: 'm' }, options) }, View.name).to.deep.equal({
          ...plainToInstance(Account, { ...ACCOUNT, mail: 'm' }, options),
        })
      }
    }
  })

  it('is hidden before any data source has initialized', () => {
    @PgView({ sql })
    class Early extends Projection(Extended, ['id', 'passwordHash']) {}
    expect(sent(Object.assign(new Early(), { id: 1, passwordHash: 'SECRET' }))).to.deep.equal({ id: 1 })
  })

  it("follows @Exclude() on the source's class, which does not hide the view's own columns", async () => {
    @Entity()
    @Exclude()
    class Closed {
      @PrimaryColumn('int') @Expose() id
      @Column('text') secret
    }
    @PgView({ sql: 'SELECT *, 7 AS rank FROM closed' })
    class Ranked extends Projection(Closed) {
      @ViewColumn() rank
    }
    const { manager } = await open([Closed, Ranked])
    await manager.save(Closed, { id: 1, secret: 'SECRET' })
    expect(sent(await manager.find(Ranked))).to.deep.equal([{ id: 1, rank: 7 }])
  })

  it("stays hidden where the view declares it again, while the view's own @Transform() wins", async () => {
    @PgView({ sql, projection: ['Account.email', 'Account.passwordHash'] })
    class Own {
      @ViewColumn() passwordHash
      @Transform(({ value }) => value.toUpperCase()) email
    }
    const { manager } = await open([Account, Own])
    await manager.save(Account, ACCOUNT)
    expect(sent(await manager.find(Own))).to.deep.equal([{ mail: 'E' }])
  })

  it('keeps a mask and a group where the view declares the property again, and hides what a child entity hides', async () => {
    @Entity()
    @TableInheritance({ column: { name: 'kind', type: 'text' } })
    class Card {
      @PrimaryColumn('int') id
      @Column('text') holder
      @Column('text') @Expose({ groups: ['admin'] }) notes
      @Transform(() => '****', { toPlainOnly: true }) @BitStringColumn({ length: 4 }) pin: Bits
    }
    @ChildEntity()
    class GiftCard extends Card {}
    Exclude()(GiftCard.prototype, 'holder')
    @PgView({ sql: 'TABLE card' })
    class Again extends Projection(Card, ['id', 'holder', 'notes', 'pin']) {
      @BitStringColumn({ length: 4 }) pin: Bits
      @Expose({ name: 'remarks' }) notes
    }
    const { manager } = await open([Card, GiftCard, Again])
    await manager.save(GiftCard, { id: 1, holder: 'SECRET', notes: 'SECRET', pin: '1101' })
    const [row] = await manager.find(Again)
    expect([sent(row), sent(row, { groups: ['admin'] }).remarks]).to.deep.equal([
      { id: 1, pin: '****' },
      'SECRET',
    ])
  })

  it('hides what a child entity masks or keeps for some, and shows what it only inherits', async () => {
    @Entity()
    @TableInheritance({ column: { type: 'text', name: 'kind' } })
    class Person {
      @PrimaryColumn('int') id
      @Column('text') email
      @Column('text') phone
      @Column('text') street
      @Column('jsonb', { default: { token: 'SECRET' } }) login
      @Column('text') @Transform(({ value }) => value.toUpperCase()) name
      @BitStringColumn() flag: Bits
    }
    @ChildEntity()
    class Minor extends Person {
      @Expose({ groups: ['admin'] }) email
      @Transform(() => '***', { toPlainOnly: true }) phone
      @Expose({ since: 2 }) street
      @Type(() => Login) login
    }
    @PgView({ sql: 'TABLE person' })
    class Listed extends Projection(Person) {}
    // A DTO takes its rules before any data source has initialized.
    expect(sent(Object.assign(new Listed(), { id: 1, name: 'n', email: 'SECRET' }))).to.deep.equal({
      id: 1,
      name: 'N',
    })
    const { manager } = await open([Person, Minor, Listed])
    await manager.save(Minor, { id: 1, email: 'SECRET', phone: 'SECRET', street: 'SECRET', name: 'n' })
    expect(sent(await manager.find(Listed))).to.deep.equal([{ id: 1, name: 'N', flag: '0' }])
  })

  it('hides the foreign key that stands for a hidden relation', async () => {
    @Entity()
    class Session {
      @PrimaryColumn('int') id
      @ManyToOne(() => Account) @Exclude() account
      @ManyToOne(() => Account) @Expose({ groups: ['admin'] }) payer
    }
    @PgView({ sql: 'SELECT 1 AS id, 2 AS "accountId", 3 AS "payerId"' })
    class Current extends Projection(Session) {}
    const [row] = await (await open([Current])).manager.find(Current)
    expect([{ ...row }, sent(row)]).to.deep.equal([{ id: 1, accountId: 2, payerId: 3 }, { id: 1 }])
  })
})

describe('Projection() with omit', () => {
  it('takes all other columns, and the key', async () => {
    @PgView({ sql: 'SELECT id, email, "loginDevice" FROM account' })
    class Public extends Projection(Account, {
      omit: ['passwordHash', 'notes', 'credit', 'flags', 'login.token'],
    }) {}
    const { manager } = await open([Account, Public])
    await manager.save(Account, ACCOUNT)
    const [row] = await manager.find(Public)
    expect([JSON.parse(JSON.stringify(row)), manager.getId(row)]).to.deep.equal([
      { id: 1, email: 'e', login: { device: 'd' } },
      1,
    ])
  })

  for (const [options, message] of [
    [{ omit: ['passwordhash'] }, /no column "passwordhash" to omit. Did you mean "passwordHash"/],
    [{ omit: ['password'] }, /no column "password" to omit/],
    [{ omitt: ['passwordHash'] }, /no option "omitt"/],
    [{ omit: 'passwordHash' }, /Make it a list of properties/],
  ]) {
    it(`refuses ${JSON.stringify(options)}, which would hide nothing`, async () => {
      @PgView({ sql: 'TABLE account' })
      class Leaky extends Projection(Account, options) {}
      expect((await failure(open([Account, Leaky]), 'INVALID_DECLARATION')).message).to.match(message)
    })
  }
})

describe('Bits under class-transformer', () => {
  @Entity()
  class Filter {
    @PrimaryGeneratedColumn() id
    @BitStringColumn({ length: 4, nullable: true }) flags: Bits
    @BitStringColumn({ length: 4 })
    @Transform(({ value }) => value?.count(), { toPlainOnly: true })
    counted: Bits
  }
  const flags = Bits.from('0101')

  it("is digits in a plain object, after the property's own @Transform(), and Bits again in a class", async () => {
    const { manager } = await open([Filter])
    const row = await manager.save(manager.create(Filter, { flags, counted: flags }))
    expect(instanceToPlain(row)).to.deep.equal({ id: 1, flags: '0101', counted: 2 })
    for (const options of [{}, { enableImplicitConversion: true }]) {
      const given = [flags, '0101', null, 'nonsense'].map(
        (value) => plainToInstance(Filter, { flags: value }, options).flags,
      )
      expect(given).to.deep.equal([flags, flags, null, 'nonsense'])
    }
    const copy = instanceToInstance(row).flags
    expect([copy, Object.isFrozen(copy)]).to.deep.equal([flags, true])
  })

  it('is digits in JSON wherever it stands', async () => {
    const Schema = new EntitySchema({
      name: 'bare',
      columns: { id: { type: 'int', primary: true }, flags: bitStringColumn({ length: 4 }) },
    })
    @PgView({ sql: 'SELECT ~flags AS flags FROM bare' })
    class Inverse {
      @ViewColumn({ transformer: bitStringTransformer }) flags
    }
    class Dto {
      @Expose() flags
    }
    const { manager } = await open([Schema, Inverse])
    await manager.save(Schema, { id: 1, flags })
    const [[row], [inverse]] = [await manager.find(Schema), await manager.find(Inverse)]
    const dto = plainToInstance(Dto, row, { excludeExtraneousValues: true })
    expect([sent(row).flags, instanceToPlain(inverse).flags, sent(dto).flags, dto.flags]).to.deep.equal([
      '0101',
      '1010',
      '0101',
      flags,
    ])
  })

  it('cannot be made from a request with anything but digits in it', async () => {
    const body = { flags: { digits: "1' OR true --" } }
    await failure(() => plainToInstance(Filter, body, { enableImplicitConversion: true }), 'INVALID_BITS')
  })
})
