import { PgView, Projection } from 'pgviews-typeorm'
import { CustomerSpend } from './customer-spend'

@PgView({ sql: () => ({ query: 'SELECT * FROM customer_spend WHERE spent >= $1', parameters: [100] }) })
export class BestCustomer extends Projection(CustomerSpend) {}
