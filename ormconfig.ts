import 'reflect-metadata'
import { PgViewsSubscriber } from 'pgviews-typeorm'
import { DataSource } from 'typeorm'
import { Customer } from './sample-app/entities/customer'
import { Order } from './sample-app/entities/order'
import { BestCustomer } from './sample-app/views/best-customer'
import { CustomerActivity } from './sample-app/views/customer-activity'
import { CustomerSpend } from './sample-app/views/customer-spend'
import { PreferredCustomer } from './sample-app/views/preferred-customer'
import { RecentSpend } from './sample-app/views/recent-spend'

export default new DataSource({
  type: 'postgres',
  url: process.env.DATABASE_URL,
  entities: [Customer, Order, PreferredCustomer, CustomerSpend, BestCustomer, CustomerActivity, RecentSpend],
  migrations: [`${__dirname}/sample-app/migrations/*.ts`],
  subscribers: [PgViewsSubscriber],
})
