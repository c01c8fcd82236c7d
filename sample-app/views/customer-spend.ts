import { PgMaterializedView, Projection } from 'pgviews-typeorm'
import { Index, ViewColumn } from 'typeorm'
import { Customer } from '../entities/customer'

@PgMaterializedView({
  sql: `SELECT c.id, c.name, sum(o.total) AS spent
        FROM preferred_customer c JOIN orders o ON o.customer_id = c.id GROUP BY 1, 2`,
  concurrentIndex: 'id',
  maxLag: '5s',
})
@Index('customer_spend_name', ['name'])
export class CustomerSpend extends Projection(Customer, ['id', 'name']) {
  @ViewColumn() spent!: string
}
