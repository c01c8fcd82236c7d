import { installHooks } from './typeorm/hooks'

installHooks()

export { Bits } from './bits/bits'
export { BitStringColumn, bitStringColumn } from './bits/column'
export { BitStringExpression as B, BitStringExpression } from './bits/expression'
export { BitAll, BitAnd, BitNone, BitOr, BitShiftLeft, BitShiftRight, BitXor } from './bits/operators'
export { bitStringTransformer } from './bits/transformer'
export { PgMaterializedView, PgView } from './declare/decorators'
export { Projection } from './declare/projection'
export { PgViewsError } from './errors'
export { type PgViews, pgViews } from './pg-views'
export type { RefreshResult, ViewResult, ViewStatus } from './reports'
export { PgViewsSubscriber } from './typeorm/subscriber'
