// Compiled under `strict` against the built package, never run.
import {
  B,
  BitAll,
  BitAnd,
  Bits,
  BitShiftLeft,
  BitStringColumn,
  bitStringColumn,
  type BitStringExpression,
  Flags,
  FlagsColumn,
  IsBits,
  PgMaterializedView,
  PgView,
  pgViews,
  PgViewsError,
  PgViewsSubscriber,
  Projection,
  type IndexOptions,
  type MigrationOptions,
  type PgViewOptions,
  type PgViewsListener,
  type RefreshOptions,
  type SyncOptions,
  type ViewResult,
  type ViewStatus,
} from 'pgviews-typeorm'
import {
  And,
  BaseEntity,
  Column,
  DataSource,
  Entity,
  EntitySchema,
  In,
  IsNull,
  Not,
  Or,
  PrimaryColumn,
  ViewColumn,
} from 'typeorm'

@Entity()
export class Filter extends BaseEntity {
  @PrimaryColumn() id!: number
  @Column() name!: string
  @BitStringColumn({ length: 8 }) bitmap!: Bits
  @BitStringColumn({ varying: true, nullable: true }) tags!: Bits | null
}

export class Permissions extends Flags({ read: 0, write: 1, banned: 7 }) {
  get isEditor(): boolean {
    return this.has('read', 'write')
  }
}

@Entity()
export class Member extends BaseEntity {
  @PrimaryColumn() id!: number
  @IsBits(undefined, { groups: ['admin'], message: ({ property }) => property })
  @FlagsColumn(Permissions, { index: ['banned'], default: ['read'] })
  permissions!: Permissions
  // @ts-expect-error -- there is no such flag
  @FlagsColumn(Permissions, { index: ['baned'] }) other!: Permissions
}

export async function flags(member: Member): Promise<boolean> {
  const editor = Permissions.from(['read']).with('write').without('banned')
  await Member.find({
    where: [{ permissions: editor }, { permissions: Not(BitAll(editor)) }, { permissions: In([editor]) }],
  })
  await Member.update({ id: 1 }, { permissions: B('permissions').set(editor).clear('0x1') })
  await Member.update({ id: 1 }, { permissions: editor })
  await Member.insert({ id: 2, permissions: editor })
  await Member.save({ id: 2, permissions: editor })
  // @ts-expect-error -- there is no such flag
  member.permissions.has('wirte')
  // @ts-expect-error -- there is no such flag
  Permissions.from(['wirte'])
  return editor.isEditor && member.permissions.equals(editor.bits.or(editor))
}

export const Part = new EntitySchema<{ id: number; mask: Bits }>({
  name: 'Part',
  columns: { id: { type: 'int', primary: true }, mask: bitStringColumn({ length: 4 }) },
})

@PgView({ sql: (source) => source.createQueryBuilder(Filter, 'f').where({ bitmap: BitAnd('0x01') }) })
export class Named extends Projection(Filter, ['id', 'name']) {
  @ViewColumn() extra!: string
}

@PgMaterializedView('parts', {
  sql: async () => ({ query: 'SELECT $1', parameters: [1] }),
  refreshOn: () => [Part, Filter, 'Filter'],
})
export class Parts extends Projection(Part) {}

export const dataSource = new DataSource({
  type: 'postgres',
  entities: [Filter, Part, Named, Parts],
  subscribers: [PgViewsSubscriber, PgViewsSubscriber.configure({ allowColumnRecreate: true })],
})
export const views = pgViews(dataSource).on('viewSynced', ({ status, force }) => [status, force])
export const refreshed = views.refresh([Parts, 'parts'], { swap: true })
export const flip: BitStringExpression = B('bitmap').not()

export async function use(): Promise<[ViewResult[], ViewStatus[], string, Bits]> {
  const filters = dataSource.getRepository(Filter)
  await filters.findBy({ bitmap: BitAnd('00010000') })
  await filters.findBy({
    bitmap: And(BitAll(Bits.zeros(8)), Not(BitShiftLeft(2))),
    tags: Or(IsNull(), BitAnd('1')),
  })
  await filters.findBy([{ bitmap: Bits.from('0x01') }, { bitmap: In(['00000001']) }])
  await filters.update({ id: 1 }, { bitmap: B('bitmap').or('00001000'), tags: B('tags').concat(flip) })
  await filters.update({ bitmap: BitAnd('0x01') }, { bitmap: Bits.zeros(8), tags: null })
  await filters.save({ id: 1, bitmap: Bits.zeros(8) })

  const named = await Named.findOneByOrFail({ name: 'a', extra: 'b' })
  // @ts-expect-error: this property is not projected
  void named.bitmap
  // @ts-expect-error: the entity has no such property
  Projection(Filter, ['nmae'])
  // @ts-expect-error: there is no such option
  await views.sync({ forse: true })
  await views.sync().catch((error) => error instanceof PgViewsError && error.code === 'FORCE_REQUIRED')
  const part = await dataSource.manager.findOneByOrFail(Parts, { id: 1 })
  return [await views.plan(), await views.status(), named.name, part.mask]
}

class Account {
  id!: number
  passwordHash!: string
}
const index: IndexOptions = { on: 'id' }
const shown: PgViewOptions = {
  sql: 'TABLE account',
  indexes: [index],
  grants: { reporting: ['SELECT'], PUBLIC: [] },
}
@PgMaterializedView(shown)
export class PublicAccount extends Projection(Account, { omit: ['passwordHash'] }) {}
export const accountId: number = new PublicAccount().id
// @ts-expect-error: it is omitted
export const hash = new PublicAccount().passwordHash
// @ts-expect-error: there is no such property
export class Misspelt extends Projection(Account, { omit: ['password'] }) {}

export const options: [SyncOptions, RefreshOptions, MigrationOptions] = [
  { force: true },
  { swap: true },
  { allowColumnRecreate: true },
]
export const showDiff: PgViewsListener<'viewSynced'> = ({ diff }) => diff?.length
