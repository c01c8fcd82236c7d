import { installHooks } from './typeorm/hooks'

installHooks()

export { Bits } from './bits/bits'
export { BitStringColumn, bitStringColumn } from './bits/column'
export { BitStringExpression as B, BitStringExpression } from './bits/expression'
export { BitAll, BitAnd, BitNone, BitOr, BitShiftLeft, BitShiftRight, BitXor } from './bits/operators'
export { bitStringTransformer } from './bits/transformer'
export { PgMaterializedView, PgView } from './typeorm/decorators'
export { Projection } from './projection/projection'
export { PgViewsError } from './errors/error'
export { type PgViews, pgViews } from './operations/pg-views'
export type { ViewStatus } from './operations/status'
export type { ViewResult } from './plan/results'
export type { RefreshResult } from './refresh/results'
export { PgViewsSubscriber } from './typeorm/subscriber'
