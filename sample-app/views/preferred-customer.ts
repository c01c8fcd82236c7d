import { PgView, Projection } from 'pgviews-typeorm'
import { Customer } from '../entities/customer'

@PgView({ sql: 'SELECT * FROM customer WHERE is_preferred' })
export class PreferredCustomer extends Projection(Customer) {}
