import { PgMaterializedView, Projection } from 'pgviews-typeorm'
import { ViewColumn } from 'typeorm'
import { Customer } from '../entities/customer'

@PgMaterializedView({
  sql: `SELECT c.id, c.name, count(o.id) AS orders, max(o.total) AS largest
        FROM customer c LEFT JOIN orders o ON o.customer_id = c.id GROUP BY c.id`,
  incremental: true,
})
export class CustomerActivity extends Projection(Customer, ['id', 'name']) {
  @ViewColumn() orders!: string
  @ViewColumn() largest!: string | null
}
