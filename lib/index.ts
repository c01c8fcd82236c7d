import { installHooks } from './typeorm/hooks'

installHooks()

export type { ViewStatus } from './apply/status'
export { Bits } from './bits/bits'
export { BitStringColumn, bitStringColumn } from './bits/column'
export { BitStringExpression as B, BitStringExpression } from './bits/expression'
export { BitAll, BitAnd, BitNone, BitOr, BitShiftLeft, BitShiftRight, BitXor } from './bits/operators'
export { bitStringTransformer } from './bits/transformer'
export { PgMaterializedView, PgView } from './declare/decorators'
export { Projection } from './declare/projection'
export { PgViewsError } from './errors'
export { type PgViews, pgViews } from './pg-views'
export type { ViewResult } from './plan/results'
export type { RefreshResult } from './refresh/options'
export { PgViewsSubscriber } from './typeorm/subscriber'
