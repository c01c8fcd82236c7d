export { PgViewsError } from './errors'
